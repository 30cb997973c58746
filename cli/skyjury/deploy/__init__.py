"""The files that start a team in containers. See docs/how-to/containers.md."""
