"""The ground that is flown over: its place on the earth, its obstacles, and what is in reach."""
