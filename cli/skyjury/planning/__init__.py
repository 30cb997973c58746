"""These commands decide before take-off whether a team converges, and find routes where it does."""
