"""The small things that all three programs share. Nothing here does I/O."""
