"""`skyjury faults`: the production cores under seeded faults. See docs/testing.md."""
