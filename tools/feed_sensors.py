#!/usr/bin/env python3
"""Stand in for the vehicles' own software: give field daemons a scenario's positions and readings.

    feed_sensors.py SCENARIO HOST:PORT...

It asks each daemon who it is and when the sortie starts, and returns when the sortie is over.
`post` is all that real software needs. See docs/reference/http.md.
"""

import json
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from urllib.request import ProxyHandler, Request, build_opener

from radio_emulator.scenario_file import load_scenario
from radio_emulator.world import World
from skyjury.options import find_scenario

POLL_SECONDS = 0.2
LEAD_SECONDS = 1.0  # a simulation knows the future, so a busy machine need cost no reading

open_url = partial(build_opener(ProxyHandler({})).open, timeout=5)


def post(daemon, **fields):
    body, headers = json.dumps(fields).encode(), {"Content-Type": "application/json"}
    open_url(Request(f"http://{daemon}/sensing", body, headers)).close()


def give(daemon, sensing):
    if position := position_of(sensing):
        seen = {"readings": sensing.readings, "unwatched": sensing.unwatched}
        post(daemon, step=sensing.step, position=position, **seen)


def position_of(sensing):
    """A vehicle on a flight gives metres and its altitude, and any other gives its cell."""
    return sensing.navigation._asdict() if sensing.navigation else sensing.position


def feed(world, daemon):
    given = 0
    while True:
        with suppress(OSError):  # the daemon is not up yet, or has just closed that step
            with open_url(f"http://{daemon}/status") as answer:
                status = json.load(answer)
            if status["phase"] == "finished":
                return
            agent, lead = status["agent"], 2 + int(LEAD_SECONDS / status["step_seconds"])
            if status["phase"] == "waiting":
                given = 0
                post(daemon, position=position_of(world.sense(agent, 0)), readings={})
            last = min(status["step"] + min(lead, 200), status["steps"]) if status["start"] else 0
            for step in range(max(given, status["step"]) + 1, last + 1):
                given = step
                give(daemon, world.sense(agent, step))
        time.sleep(POLL_SECONDS)


def main():
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    world, daemons = World(load_scenario(find_scenario(sys.argv[1]))), sys.argv[2:]
    with ThreadPoolExecutor(len(daemons)) as pool:
        list(pool.map(partial(feed, world), daemons))


if __name__ == "__main__":
    main()
