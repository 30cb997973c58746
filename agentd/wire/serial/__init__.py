"""What crosses a serial line, with no I/O and no clock. See docs/reference/wire.md."""
