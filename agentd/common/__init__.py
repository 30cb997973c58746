"""What the daemon, the emulator and the commands all need, and that knows nothing of missions."""
