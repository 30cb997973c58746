"""Moving bytes between processes. Nothing here knows what a belief is."""
