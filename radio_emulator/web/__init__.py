"""The control API, and the page that shows a run."""
