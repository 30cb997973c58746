"""The emulator alone, for any UDP program. Start with `switchboard`.

See docs/reference/emulator.md.
"""
