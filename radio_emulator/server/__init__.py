"""The asyncio programs around the emulated radio, for daemons and for plain UDP programs."""
