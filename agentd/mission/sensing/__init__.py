"""What a vehicle's sensor reads, and whom it can judge by that."""
