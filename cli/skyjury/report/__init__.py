"""Runs and sweeps, as figures on a page. See docs/reports.md."""
