#!/usr/bin/env python3
"""Stand in for the vehicles' own software: give field daemons a scenario's positions and readings.

    feed_sensors.py SCENARIO HOST:PORT...

It asks each daemon who it is and when the sortie starts, and returns when the sortie is over.
Real software needs only `post`. See docs/reference/http.md.
"""

import json
import sys
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from datetime import datetime
from functools import partial
from urllib.request import ProxyHandler, Request, build_opener

from radio_emulator.scenario_file import load_scenario
from radio_emulator.world import World
from skyjury.options import find_scenario

POLL_SECONDS = 0.2
LEAD_SECONDS = 1.0  # Readings are posted this early, so that a busy machine loses none.
MAX_LEAD_STEPS = 200

open_url = partial(build_opener(ProxyHandler({})).open, timeout=5)


def post(daemon, **fields):
    body = json.dumps(fields).encode()
    headers = {"Content-Type": "application/json"}
    open_url(Request(f"http://{daemon}/sensing", body, headers)).close()


def post_step(daemon, sensing):
    if position := position_of(sensing):
        seen = {"readings": sensing.readings, "unwatched": sensing.unwatched}
        post(daemon, step=sensing.step, position=position, **seen)


def post_timed(daemon, sensing, start, step_seconds):
    """Post a step's position and a relative sensor's readings, each with its own time."""
    readings = defaultdict(list)
    for reading in sensing.timed_readings:
        readings[reading.subject].append(reading.values | {"time": start + reading.seconds})
    seconds = (sensing.step - 1 + sensing.navigation_fraction) * step_seconds
    seen = {"readings": readings or sensing.readings, "unwatched": sensing.unwatched}
    if position := position_of(sensing):
        post(daemon, time=start + seconds, position=position, **seen)


def position_of(sensing):
    """Return metres and an altitude for a vehicle that makes claims, and a cell for any other."""
    return sensing.navigation._asdict() if sensing.navigation else sensing.position


def feed(world, has_timed_readings, daemon):
    """Post to one daemon its position and readings for each step, until its sortie is over."""
    last_posted = 0
    while True:
        with suppress(OSError):  # The daemon is not up yet, or has just closed that step.
            with open_url(f"http://{daemon}/status") as answer:
                status = json.load(answer)
            if status["phase"] == "finished":
                return
            agent = status["agent"]
            lead = 2 + int(LEAD_SECONDS / status["step_seconds"])
            if status["phase"] == "waiting":
                last_posted = 0
                post(daemon, position=position_of(world.sense(agent, 0)), readings={})
            last = (
                min(status["step"] + min(lead, MAX_LEAD_STEPS), status["steps"])
                if status["start"]
                else 0
            )
            for step in range(max(last_posted, status["step"]) + 1, last + 1):
                last_posted = step
                sensing = world.sense(agent, step)
                if has_timed_readings:
                    start = datetime.fromisoformat(status["start"]).timestamp()
                    post_timed(daemon, sensing, start, status["step_seconds"])
                else:
                    post_step(daemon, sensing)
        time.sleep(POLL_SECONDS)


def main():
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    scenario = load_scenario(find_scenario(sys.argv[1]))
    feed_one = partial(feed, World(scenario), bool(scenario.mission.relative_sensors))
    daemons = sys.argv[2:]
    with ThreadPoolExecutor(len(daemons)) as pool:
        list(pool.map(feed_one, daemons))


if __name__ == "__main__":
    main()
