"""Many simulations, seeds × settings, and what they say together. See docs/reference/studies.md."""
