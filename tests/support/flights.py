"""Small flights whose places are given in metres, and teams of vehicles on them."""

import itertools
import math

from skyjury import load

CLIMB, DESCEND = {"altitude_metres": 30}, {"altitude_metres": 0}


def to(east, north, **keys):
    """Return a leg to a place in metres, on the teams' grid of 10 m cells."""
    return {"to": [east / 10, north / 10], **keys}


def flight(*legs, home=(100, 100), **keys):
    return {"home": to(*home)["to"], "speed": 10, "legs": list(legs), **keys}


HOVER = flight(CLIMB, {"hold_seconds": 1}, home=(300, 250), repeat_from=1)
BOX = flight(CLIMB, to(500, 100), to(500, 400), to(100, 400), to(100, 100), DESCEND)
SENSOR = {"sensor": {"range": 70, "sigma": 1, "miss": 0.2, "clutter": 0.02}}


def team(*changes, size=3):
    """Return a team with no sensor, in which agent 1 flies BOX and the rest hover inside it."""
    document = {
        **{"name": "box", "steps": 220, "step_seconds": 1, "radio": {"range": 200}},
        "world": {"size": [100, 100], "cell_metres": 10, "origin": [52.172, 4.418]},
        "inference": {"f": 1, "algorithm": "witness", "hypotheses": "open"},
        "agents": [{"id": n, "flight": BOX if n == 1 else HOVER} for n in range(size)],
    }
    return load(document, {key: value for change in changes for key, value in change.items()})


def traitor(attack="oppose", from_step=30, route=((30, 0), (90, 0))):
    return {"adversaries": [{"agent": 1, "attack": attack, "from_step": from_step, "route": route}]}


def path(*points, speed=10):
    """Yield a position for each second along straight lines. A number is a wait in seconds."""
    here = points[0]
    yield here
    for point in points[1:]:
        if isinstance(point, int):
            yield from itertools.repeat(here, point)
            continue
        level = math.dist(here[:2], point[:2])
        seconds = math.ceil(max(level / speed, abs(point[2] - here[2]) / 2.5))
        for n in range(1, seconds + 1):
            yield tuple(a + (b - a) * n / seconds for a, b in zip(here, point, strict=True))
        here = point
