"""Bytes: signed beliefs for the air, and the testbed's own messages. See docs/reference/wire.md."""
