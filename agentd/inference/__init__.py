"""Distributed hypothesis testing on plain arrays. Start with `algorithms`, and then `estimator`.

A belief has a row for each independent test and a column for each of that test's hypotheses, and
holds natural logarithms. Agents and subjects are indices from 0. Nothing here knows of the grid,
the radio or a mission.
"""
