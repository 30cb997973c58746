"""A run's record: its trace and summary, and the directory that holds them."""
