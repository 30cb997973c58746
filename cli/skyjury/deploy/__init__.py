"""The files that start a team in containers. See docs/containers.md."""
