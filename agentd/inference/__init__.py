"""Distributed hypothesis testing on plain arrays. Start with `algorithms`.

A belief has a row for each independent test and a column for each of its hypotheses, and holds
natural logarithms. Agents are positions in the team, from 0. Nothing here knows of the grid,
the radio or agents' ids.
"""
