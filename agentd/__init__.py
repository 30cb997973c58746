"""What flies: one vehicle's inference, wire protocol and daemon."""

__version__ = "0.1.0"
