"""Daemons are killed at random instants while they reach verdicts. `make kills` kills 200."""

import os
import random
import time

import pytest

from support.field import Fleet
from support.programs import json_lines, wait_until

KILLS = int(os.environ.get("KILLS", 10))
STEPS, STEP_SECONDS = 50, 0.02  # The verdicts come all through these steps.


def reported(agent):
    """Return the latest sortie's verdicts from the log, which gets each when the API does."""
    verdicts = {}
    for line in json_lines(f"{agent}.log"):
        if line["event"] == "sortie":
            verdicts = {}
        elif line["event"] == "verdict":
            verdicts[line["subject"]] = line["verdict"]
    return verdicts


@pytest.mark.long
def test_no_verdict_that_was_reported_is_lost(stack):
    keys = f"steps={STEPS}", f"step_seconds={STEP_SECONDS}", "sensor.dropout_seconds=0"
    fleet, rng = Fleet(stack, *keys), random.Random(0)
    fleet.start()
    at_stake = 0
    for _ in range(KILLS // len(fleet.ids)):
        start = fleet.start_sortie()
        instants = {start + rng.uniform(1, STEPS) * STEP_SECONDS: agent for agent in fleet.ids}
        for instant, agent in sorted(instants.items()):
            time.sleep(max(0, instant - time.time()))
            fleet.daemons[agent].kill()
        assert [daemon.wait() for daemon in fleet.daemons.values()] == [-9] * 5
        published = {agent: reported(agent) for agent in fleet.ids}
        # Once the sortie is over, what a daemon shows is what it had stored and no more.
        wait_until(lambda start=start: time.time() > start + STEPS * STEP_SECONDS)
        fleet.start()
        for agent, verdicts in published.items():
            assert fleet.verdicts(agent).items() >= verdicts.items()
            assert not [line for line in json_lines(f"{agent}.log") if "damaged" in str(line)]
            at_stake += len(verdicts)
    print(f"{KILLS} kills, after {at_stake} verdicts had been reported")
    assert at_stake > 0
