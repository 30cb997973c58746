"""What stands in for the sky: the truth, the air, and the record of a run."""
