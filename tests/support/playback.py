"""Plays robots' tracks and readings to field daemons over HTTP, as their own software would."""

import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor

from agentd.daemon.readings import MAX_STEPS_EARLY
from support.programs import csv_rows


def read_requests(folder, ids):
    """Return each robot's requests for a recording, as pairs of seconds and a body, in order."""
    bodies = {agent: defaultdict(dict) for agent in ids}
    for agent in ids:
        for row in csv_rows(folder / f"robot-{agent}.csv"):
            position = {axis: float(row[axis]) for axis in "xyz"}
            bodies[agent][float(row["seconds"])]["position"] = position
    for row in csv_rows(folder / "readings.csv"):
        body = bodies[int(row.pop("observer"))][float(row.pop("seconds"))]
        of_subject = body.setdefault("readings", {}).setdefault(row.pop("subject"), [])
        of_subject.append({name: float(value) for name, value in row.items()})
    return {agent: sorted(by_time.items()) for agent, by_time in bodies.items()}


def with_shift(requests, agent, east, since):
    """Return the requests with one robot's track moved from that time on, as by a spoofer."""

    def moved(seconds, body):
        if seconds < since or "position" not in body:
            return body
        return body | {"position": body["position"] | {"x": body["position"]["x"] + east}}

    return requests | {agent: [(at, moved(at, body)) for at, body in requests[agent]]}


def play(fleet, requests, speed=1, *, live=False):
    """Fly a whole sortie, and return the number of requests that were not taken in full.

    A live playback posts each request at its time. Any other posts it as early as a daemon takes
    it, so that the machine's load does not matter.
    """
    spec = fleet.scenario.spec
    lead_seconds = 0 if live else (MAX_STEPS_EARLY - 56) * spec.step_seconds
    start = fleet.schedule(3 if live else 6)

    def feed(agent):
        refused = 0
        for seconds, body in requests[agent]:
            if seconds / speed < spec.steps * spec.step_seconds:
                due = start + max(0, seconds / speed - lead_seconds)
                if live or seconds / speed > lead_seconds:
                    time.sleep(max(0, due - time.time()))
                status, reply = fleet.post(agent, time=start + seconds / speed, **body)
                refused += status != 200 or "ignored" in reply
        return refused

    with ThreadPoolExecutor(len(requests)) as pool:
        refused = sum(pool.map(feed, requests))
    fleet.until("finished")
    return refused
