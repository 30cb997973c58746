"""Real robots' recordings, calibrated on a part, and simulated whole with any one track shifted."""

import itertools
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from agentd.inference.verdicts import Verdict
from radio_emulator.scenario_file import load_scenario
from skyjury.loading import parse_autopilots, with_autopilots
from skyjury.simulator import simulate
from support.programs import skyjury

ROBOTS = Path(__file__).parents[3] / "shared/robots"
CASES = [("cameras", "range-bearing", 1), ("cameras", "range", 1), ("uwb", "range", 2)]
"""Each has a folder, a sensor model, and the metres by which its tracks are shifted."""


class Outcome(NamedTuple):
    """What became of one shifted track. A time is from the shift, and is infinite for never."""

    team_knows: float
    suspects_itself: float
    is_blameless: bool
    """Whether the others never accused anyone else, and it ended by accusing nobody."""


class RecordedRobots:
    """A folder with a team.toml, a readings.csv, and a robot-N.csv for each agent."""

    def __init__(self, folder, model):
        self._folder, self._model = folder, model
        spec = load_scenario(folder / "team.toml").spec
        self.seconds = spec.steps * spec.step_seconds
        self.tracks = {agent.id: folder / f"robot-{agent.id}.csv" for agent in spec.agents}

    def calibrate(self, first, last, status=0):
        """Calibrate on the readings between two times, into fitted.toml."""
        header, *rows = (self._folder / "readings.csv").read_text().splitlines()
        kept = [row for row in rows if first <= float(row.split(",")[0]) < last]
        Path("part.csv").write_text("\n".join([header, *kept]))
        return skyjury(
            *("calibrate", self._folder / "team.toml", f"--set=sensor.model={self._model}"),
            *(f"--autopilot={agent}={track}" for agent, track in self.tracks.items()),
            *("--readings=part.csv", "--out=fitted.toml"),
            status=status,
        )

    def records(self, tracks):
        """Simulate the calibrated team on the whole recording, as `skyjury sim` does."""
        logs = parse_autopilots([f"{j}={track}" for j, track in tracks.items()], in_real_time=False)
        scenario = load_scenario(Path("fitted.toml"))
        scenario, _ = with_autopilots(scenario, logs, self._folder / "readings.csv")
        records = []
        simulate(scenario, records.extend)
        return records

    def is_anyone_accused(self):
        return any(r.verdicts or r.own_position_suspect for r in self.records(self.tracks))

    def shifts(self, metres, since):
        """Return the outcome of shifting each track in turn, in four directions."""
        directions = (metres, 0), (-metres, 0), (0, metres), (0, -metres)
        return [self._shift(j, by, since) for j, by in itertools.product(self.tracks, directions)]

    def _shift(self, agent, east_and_north, since):
        rows = np.loadtxt(self.tracks[agent], delimiter=",", skiprows=1)
        rows[rows[:, 0] >= since, 1:3] += east_and_north
        np.savetxt("shifted.csv", rows, "%.10g", ",", header="seconds,x,y,z", comments="")
        records = self.records(self.tracks | {agent: "shifted.csv"})
        changes = [(r.agent, j, r.step, v) for r in records for j, v in r.verdicts.items()]
        final = {(i, j): (step, verdict) for i, j, step, verdict in changes}
        standing = {pair: step for pair, (step, v) in final.items() if v == Verdict.ACCUSED}
        knows = max(standing.get((i, agent), math.inf) for i in self.tracks if i != agent)
        suspects = {r.agent: r.step for r in reversed(records) if r.own_position_suspect}
        is_blameless = (
            all(agent in pair for pair in final)
            and all(subject == agent != observer for observer, subject in standing)
            and all(step > since for _, _, step, _ in changes)
            and suspects.keys() <= {agent}
        )
        return Outcome(knows - since, suspects.get(agent, math.inf) - since, is_blameless)
