"""One agent as a state machine, with no I/O, no clock and no randomness. Start with `node`."""
