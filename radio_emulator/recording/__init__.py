"""The record of a run: its trace, its summary, and the directory that holds them."""
