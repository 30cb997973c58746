"""The asyncio program around one agent: its files, its API and its two run modes."""
