"""Where each node is. It follows from the step alone, and never from how long the host took."""

import itertools
import math
from collections import defaultdict
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from agentd.basics.errors import InputError
from agentd.documents.csv_tables import read_csv
from agentd.documents.schema import Table
from agentd.mission.limits import AgentId, Seconds
from radio_emulator.air.neighbours import Points
from radio_emulator.standalone.network import Network, NodeSpec
from radio_emulator.truth.events import Coordinate, Point
from radio_emulator.truth.timeline import UNKNOWN_PLACE, Timeline


class Fix(Table, frozen=True, kw_only=True):
    """A row of the motion file."""

    seconds: Seconds
    node: AgentId
    x: Coordinate
    y: Coordinate


class Track(NamedTuple):
    """Straight from each point to the next. Nowhere before the first, and still after the last."""

    seconds: NDArray[np.float64]
    xs: NDArray[np.float64]
    ys: NDArray[np.float64]
    repeats: bool = False

    @classmethod
    def through(cls, fixes: dict[float, Point], repeats: bool = False) -> "Track":
        seconds, xs, ys = np.array([(at, *fixes[at]) for at in sorted(fixes)], float).T.copy()
        return cls(seconds, xs, ys, repeats and len(fixes) > 1)

    def at(self, seconds: float) -> Point:
        if self.repeats:
            seconds %= self.seconds[-1]
        x, y = (np.interp(seconds, self.seconds, axis, math.nan) for axis in (self.xs, self.ys))
        return float(x), float(y)


class Motion:
    def __init__(self, network: Network, home: Path, timeline: Timeline) -> None:
        self._nodes, self._timeline = [node.id for node in network.nodes], timeline
        self._step_ns = round(network.step_seconds * 1e9)
        self._tracks = {node.id: track for node in network.nodes if (track := _own_track(node))}
        if network.motion is not None:
            self._tracks |= self._read_tracks(home / network.motion)
        self._located = lru_cache(maxsize=16)(self._locate)

    def positions(self, step: int) -> Points:
        """As that step opens."""
        return self._located(step, self._timeline.revision)

    def _locate(self, step: int, revision: int) -> Points:
        """`revision` is only a part of the cache's key."""
        seconds, tracks = max(0, step - 1) * self._step_ns / 1e9, self._tracks
        places = [
            self._timeline.place_of(node, step)
            or (tracks[node].at(seconds) if node in tracks else UNKNOWN_PLACE)
            for node in self._nodes
        ]
        return np.array(places, dtype=np.float64)

    def _read_tracks(self, path: Path) -> dict[int, Track]:
        fixes: dict[int, dict[float, Point]] = defaultdict(dict)
        for fix in read_csv(Fix, path):
            if fixes[fix.node].setdefault(fix.seconds, (fix.x, fix.y)) != (fix.x, fix.y):
                problem = f"node {fix.node} is in two places at {fix.seconds:g} s"
                raise InputError(f"{path}: {problem}; remove one row")
        if strangers := fixes.keys() - set(self._nodes):
            raise InputError(f"{path}: there is no node {min(strangers)}; add it to [[nodes]]")
        if twice := fixes.keys() & self._tracks.keys():
            raise InputError(f"{path}: node {min(twice)} has a position or route too; remove one")
        return {node: Track.through(its_own) for node, its_own in fixes.items()}


def _own_track(node: NodeSpec) -> Track | None:
    if not (node.route and node.speed):
        return Track.through({0.0: node.position}) if node.position else None
    lap = [*node.route, node.route[0]]
    legs = (math.dist(*leg) / node.speed for leg in itertools.pairwise(lap))
    times = itertools.accumulate(legs, initial=0.0)
    return Track.through(dict(zip(times, lap, strict=True)), repeats=True)
