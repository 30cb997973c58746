"""Code that the daemon, the emulator and the commands share. It knows nothing of missions."""
