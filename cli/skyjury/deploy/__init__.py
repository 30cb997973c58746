"""`skyjury deploy` writes the files that start a team in containers, or on vehicles.

Each target's function writes its files and returns the lines that say how to use them.
"""
