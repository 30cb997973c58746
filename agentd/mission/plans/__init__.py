"""Where a vehicle on a route of cells should be at each step."""
