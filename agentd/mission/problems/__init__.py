"""The questions that a team can be set. Each turns readings into likelihoods."""
