"""A grid under the missions, and the scenario around them. See docs/reference/commands.md."""

import itertools
import math
from collections import Counter
from collections.abc import Sequence

from agentd.basics.cells import Point
from agentd.basics.errors import InputError
from agentd.documents.schema import Document
from agentd.mission.geography.earth import Earth, Place
from agentd.mission.limits import MAX_SLACK_CELLS, MAX_STEPS
from skyjury.missions.flown import Flown

_EARLY_OR_LATE_SECONDS, _COPTER_GROWTH, _PLANE_GROWTH = 15, 0.2, 0.3
_COPTER_ASIDE_METRES, _PLANE_ASIDE_METRES = 20, 150
_SENSOR_METRES, _SIGMA_METRES, _MISS, _CLUTTER = 300, 10, 0.2, 0.02
_RADIO_METRES = 1000
_PLANES_SEE_FURTHER = 3
_LEAST_CELL_METRES, _MOST_CELLS, _FARTHEST_METRES = 10, 5000, 500_000
_LAPS, _LEAST_PATROL_SECONDS = 3, 600


def lay_out(
    team: Sequence[Flown], origin: Place | None, cell_metres: float | None, step_seconds: float
) -> Document:
    """The agents' ids are their places in the list."""
    has_wings = any(flown.has_wings for flown in team)
    usual_aside = _PLANE_ASIDE_METRES if has_wings else _COPTER_ASIDE_METRES
    aside = max(usual_aside, *(flown.loiter_metres + _COPTER_ASIDE_METRES for flown in team))
    growth = _PLANE_GROWTH if has_wings else _COPTER_GROWTH
    south_west, span = _extent(team)
    cell_metres = cell_metres or _round_size(max(aside / 3, span / _MOST_CELLS))
    if (slack_cells := math.ceil(aside / cell_metres)) > MAX_SLACK_CELLS:
        least = f"{aside / MAX_SLACK_CELLS:g}"
        raise InputError(f"--cell-metres: a vehicle may be {aside:g} m aside; give {least} or more")
    scale = (_PLANES_SEE_FURTHER if has_wings else 1) / cell_metres
    sensor_range = max(math.ceil(_SENSOR_METRES * scale), 5 * slack_cells)
    margin = sensor_range + slack_cells
    corner = south_west[0] - margin * cell_metres, south_west[1] - margin * cell_metres
    latitude, longitude = origin or Earth(team[0].home).place(corner)
    earth = Earth((round(latitude, 7), round(longitude, 7)), cell_metres)
    flights = [_flight(flown, earth) for flown in team]
    points = [earth.point(place) for flown in team for place in _places(flown)]
    slack = {
        "steps": math.ceil(_EARLY_OR_LATE_SECONDS / step_seconds),
        "cells": slack_cells,
        "growth": growth,
    }
    seconds = max(_seconds_needed(flown, growth) for flown in team)
    return {
        "steps": min(MAX_STEPS, math.ceil(seconds / step_seconds)),
        "step_seconds": step_seconds,
        "world": {
            "size": [math.ceil(max(axis)) + margin + 1 for axis in zip(*points, strict=True)],
            "cell_metres": cell_metres,
            "origin": list(earth.origin),
        },
        "inference": {
            "f": min(len(team) - 1, max(1, (len(team) - 1) // 4)),
            "algorithm": "witness",
            "hypotheses": "open",
            **{f"slack_{kind}": most for kind, most in slack.items()},
        },
        "sensor": {
            "range": sensor_range,
            "sigma": max(0.5, _SIGMA_METRES * scale),
            "miss": _MISS,
            "clutter": _CLUTTER,
        },
        "radio": {"propagation": "disc", "range": math.ceil(_RADIO_METRES * scale)},
        "drift": slack,
        "agents": [{"id": n, "flight": flight} for n, flight in enumerate(flights)],
    }


def _seconds_needed(flown: Flown, growth: float) -> float:
    """For the slowest vehicle that is tolerated to land, or for a few laps of a patrol."""
    once, lap = flown.durations()
    if flown.repeat_from is None:
        return (once + _EARLY_OR_LATE_SECONDS) / (1 - growth)
    return once + max((_LAPS - 1) * lap, _LEAST_PATROL_SECONDS)


def _places(flown: Flown) -> list[Place]:
    return [flown.home, *dict.fromkeys(leg.to for leg in flown.legs if leg.to)]


def _extent(team: Sequence[Flown]) -> tuple[Point, float]:
    """In metres from the first vehicle's home: the south-west corner, and the longer side."""
    earth, points = Earth(team[0].home), []
    for flown in team:
        for place in _places(flown):
            points.append(point := earth.point(place))
            if math.hypot(*point) > _FARTHEST_METRES:
                raise InputError(
                    f"{flown.file.path}: {place[0]:g}, {place[1]:g} is over 500 km from the home "
                    f"of {team[0].file.path}; a team's missions must be in one area"
                )
    xs, ys = zip(*points, strict=True)
    return (min(xs), min(ys)), max(max(xs) - min(xs), max(ys) - min(ys))


def _round_size(least_metres: float) -> int:
    sizes = (
        step * _LEAST_CELL_METRES * 10**power for power in itertools.count() for step in (1, 2, 5)
    )
    return int(next(size for size in sizes if size >= least_metres))


def _flight(flown: Flown, earth: Earth) -> Document:
    def point(place: Place) -> list[float]:
        if min(at := earth.point(place)) < -0.5:
            raise InputError(
                f"--origin: {flown.file.path} goes south or west of it, to {place[0]:.6f}, "
                f"{place[1]:.6f}; the origin is the grid's south-west corner"
            )
        return [round(axis, 2) for axis in at]

    speeds = Counter(round(leg.speed, 3) for leg in flown.legs if leg.speed)
    usual, legs = max(speeds, key=speeds.__getitem__, default=1.0), list[Document]()
    repeats = {}
    for n, (to, speed, hold_seconds) in enumerate(flown.legs):
        if n == flown.repeat_from:
            repeats = {"repeat_from": len(legs)}
        if to or not legs or n == flown.repeat_from:
            legs.append({"to": point(to)} if to else {})
        if speed and round(speed, 3) != usual:
            legs[-1]["speed"] = round(speed, 3)
        if hold_seconds:  # on the leg that brought it there
            legs[-1]["hold_seconds"] = round(legs[-1].get("hold_seconds", 0) + hold_seconds, 2)
    return {"home": point(flown.home), "speed": usual, **repeats, "legs": legs}
