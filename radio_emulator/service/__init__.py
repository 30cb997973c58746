"""The asyncio shell around the medium, the world and the recorder. Start with `emulator`."""
