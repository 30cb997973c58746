"""`export` and `replay`: what a run directory holds, given back."""
