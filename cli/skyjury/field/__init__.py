"""The commands for real vehicles, which fly with no emulator. See docs/reference/daemons.md."""
