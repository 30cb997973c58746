"""Where a daemon's time, position and readings come from."""
