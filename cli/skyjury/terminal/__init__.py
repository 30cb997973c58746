"""This package holds what the commands print: sentences, tables and a run's live progress."""
