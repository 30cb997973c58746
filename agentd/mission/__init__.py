"""The public half of a scenario: what every vehicle knows before take-off.

It holds the grid, the routes, the sensor model and the inference's settings. It never holds who
is compromised, or the seed.
"""
