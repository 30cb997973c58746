"""The mission: what every vehicle knows before take-off.

It holds the grid, the routes and flights, the sensor, the radio and the inference's settings. It
never holds who is compromised, or the seed.
"""
