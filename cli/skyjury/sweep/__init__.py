"""A sweep simulates many seeds under many settings. See docs/reference/studies.md."""
