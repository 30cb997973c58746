"""A team as real processes on this machine."""
