"""What the slack of an imported mission spares the honest, and what it costs in detection.

python benchmarks/tolerance.py [MISSION...]. Any missions named are flown for 100 seeds as well.
"""

import io
import math
import os
import statistics
import sys
from concurrent.futures import ProcessPoolExecutor
from contextlib import redirect_stderr, redirect_stdout
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import skyjury
from radio_emulator.world import World
from skyjury.output.tables import Table, print_table
from skyjury.simulator import Simulation, simulate

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support.missions import EXAMPLES, NO_TIME_SLACK, imported, is_copter_accused

SEEDS, DETECTION_SEEDS, GIVE_UP_STEPS = range(100), range(20), 200
SLACKS = [
    (0, 0, 0),
    (15, 0, 0),
    (60, 0, 0),
    (0, 2, 0),
    (0, 6, 0),
    (0, 0, 0.1),
    (0, 0, 0.2),
    (15, 2, 0.2),
]
DEPARTURES = ("turns away", 60), ("stops", 60), ("stops", 180)


def quietly(function, *arguments):
    with (
        TemporaryDirectory() as scratch,
        redirect_stdout(io.StringIO()),
        redirect_stderr(io.StringIO()),
    ):
        os.chdir(scratch)
        try:
            return function(*arguments)
        finally:
            os.chdir(Path.home())


def is_anyone_accused(missions, seed):
    return (
        simulate(imported(*missions, overrides=[f"seed={seed}"]), lambda _: None).false_verdicts > 0
    )


def copter(overrides, seed):
    return is_copter_accused(seed, *overrides)


def steps_to_detect(slack, departure, seed):
    """Until both good agents accuse the survey's vehicle. To turn away is to fly 150 m south."""
    keys = (f"inference.slack_{kind}" for kind in ("steps", "cells", "growth"))
    changes = {"drift": None, "seed": seed, **dict(zip(keys, slack, strict=True))}
    scenario, (kind, step) = skyjury.load(imported(*EXAMPLES), changes), departure
    x, y = World(scenario).position(1, step)
    route = [[x, y] if kind == "stops" else [x, y - 15]]
    traitor = {"agent": 1, "attack": "silent", "from_step": step, "route": route}
    accusers = set()

    def note(records):
        accusers.update(r.agent for r in records if r.verdicts.get(1) == "accused")

    simulation = Simulation(skyjury.load(scenario, {"adversaries": [traitor]}), note)
    for now in range(1, step + GIVE_UP_STEPS):
        simulation.advance(now)
        if accusers >= {0, 2}:
            return now - step
    return math.inf


def main():
    with ProcessPoolExecutor() as pool:

        def each(function, *arguments, seeds=SEEDS):
            return list(pool.map(partial(quietly, function, *arguments), seeds))

        teams = {"the three examples": EXAMPLES} | {n: [Path(n).resolve()] for n in sys.argv[1:]}
        rows = [[f"{name}, drifting", sum(each(is_anyone_accused, teams[name]))] for name in teams]
        rows.append(["copters on random surveys", sum(each(copter, ()))])
        rows.append(["the same with no slack in time", sum(each(copter, NO_TIME_SLACK))])
        print_table(Table("Honest flights", ["flown", "of 100, with an accusation"], rows))

        rows = []
        for slack in SLACKS:
            delays = [each(steps_to_detect, slack, d, seeds=DETECTION_SEEDS) for d in DEPARTURES]
            medians = (f"{statistics.median(d):g} ({d.count(math.inf)} missed)" for d in delays)
            rows.append([*slack, *medians])
        columns = ["steps", "cells", "growth", *(f"{kind} at {at} s" for kind, at in DEPARTURES)]
        print_table(Table("Median seconds to detection", columns, rows))


if __name__ == "__main__":
    main()
