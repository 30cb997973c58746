"""Where each vehicle should be at each step: on a lap of cells, or on a flight."""
