"""The commands print sentences, tables and a run's live progress."""
