"""Before take-off: whether a team will converge, and routes on which it does."""
