"""What a scenario adds to its mission, and no good vehicle is told."""
