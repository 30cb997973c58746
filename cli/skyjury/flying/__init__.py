"""`run` and `sim`: flying a scenario into a run directory."""
