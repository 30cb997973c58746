"""The parts of the truth that a `World` is made of: motion, sensors and spoofed navigation.

Each module has the keys that describe its part in a scenario, and the model that they drive.
"""
