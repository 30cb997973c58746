"""Recordings of made-up robots, whose errors a test chooses, as a user's files."""

from pathlib import Path

import numpy as np

from agentd.common.documents import to_toml
from radio_emulator.scenario_file import load_scenario
from support.programs import skyjury
from support.ranging import robots

SIGMA = 0.1


class MadeUpRecording:
    """Four robots circle, and each measures each of the others once a second.

    `rows` has the columns of the readings' file, and `tracks` those of each robot's.
    """

    def __init__(self, seconds=120, seed=0):
        self.rng = np.random.default_rng(seed)
        times = np.arange(seconds + 1.0)
        self.tracks = {}
        for j in range(4):
            angles, radius = times * (-1) ** j / (9 + 2 * j) + 2 * j, 4 + 3 * j
            x, y = 6 * j + radius * np.cos(angles), radius * np.sin(angles)
            self.tracks[j] = np.column_stack([times, x, y, 0 * times])
        self.rows = np.concatenate(
            [self._exact(i, j)[:-1] for i in range(4) for j in range(4) if i != j]
        )
        self.seconds, self.observers, self.subjects, self.ranges, _ = self.rows.T.copy()

    def _exact(self, observer, subject):
        times, east, north, _ = self.tracks[subject].T - self.tracks[observer].T * [
            [0],
            [1],
            [1],
            [1],
        ]
        ids = np.full((len(times), 2), (observer, subject))
        bearings = np.degrees(np.arctan2(east, north)) % 360
        return np.column_stack([times, ids, np.hypot(east, north), bearings])

    def add(self, metres):
        self.rows[:, 3] = abs(self.rows[:, 3] + metres)
        return self

    def noisy(self, sigma=SIGMA, correlation=0.0):
        errors = self.rng.normal(size=len(self.rows))
        for n in range(1, len(errors)):
            errors[n] = correlation * errors[n - 1] + np.sqrt(1 - correlation**2) * errors[n]
        return self.add(sigma * errors)

    def during(self, observer, subject, first, seconds):
        """Return which readings are of that pair, in that time."""
        is_in_time = (first <= self.seconds) & (self.seconds < first + seconds)
        return (self.observers == observer) & (self.subjects == subject) & is_in_time

    def without(self, left_out):
        self.rows = self.rows[~left_out]
        return self

    def shifted(self, agent, east, since=0):
        self.tracks[agent][since:, 1] += east
        return self

    def write(self):
        """Write the files, and return the flags that name them."""
        header = "seconds,observer,subject,range_metres,bearing_degrees"
        np.savetxt("readings.csv", self.rows, "%.10g", ",", header=header, comments="")
        for j, track in self.tracks.items():
            np.savetxt(f"{j}.csv", track, "%.10g", ",", header="seconds,x,y,z", comments="")
        return [*(f"--autopilot={j}={j}.csv" for j in self.tracks), "--readings=readings.csv"]

    def calibrate(self, *flags, changes=None, status=0):
        """Run the command on a team with range sensors. Its scenario is then in `fitted`."""
        team = robots({"sensor.model": "range", "steps": 120, **(changes or {})})
        Path("team.toml").write_text(to_toml(team.to_document()))
        words = ["calibrate", "team.toml", *self.write(), "--out=fitted.toml", *flags]
        result = skyjury(*words, status=status)
        self.fitted = None if status else load_scenario(Path("fitted.toml"))
        return result
