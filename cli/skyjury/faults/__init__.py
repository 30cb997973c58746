"""`skyjury faults` runs the production code under seeded faults. See docs/testing.md."""
