"""`skyjury run` runs a team as real processes on this machine."""
