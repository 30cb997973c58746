"""How far a sensor sees or a radio carries, and when two laps come within that of each other."""

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from agentd.basics.cells import Point
from agentd.inference.beliefs import Mask
from agentd.mission.geography.terrain import OPEN_GROUND, Terrain
from agentd.mission.plans.routes import Leg, Route, meetings

FARTHEST_CELLS = 2**31 - 1
MOST_MEETINGS = 250_000
"""Of two laps. Past these, a search around obstacles or within a disc gives up."""

_MEETINGS_AT_ONCE = 256

Places = Point | NDArray[np.int64] | NDArray[np.float64]


@dataclass(frozen=True)
class Reach:
    cells: float
    is_round: bool = False
    """A disc. Otherwise the paper's square, in which x and y each differ by at most that."""
    terrain: Terrain = OPEN_GROUND

    @property
    def bound(self) -> int:
        """The range of the smallest square that holds every cell in reach."""
        return math.floor(self.cells)

    @property
    def is_plain(self) -> bool:
        return not self.is_round and self.terrain.is_open

    def distances(self, a: Places, b: Places) -> NDArray[np.float64]:
        """As this shape measures them, between points with x and y along the last axis."""
        (ax, ay), (bx, by) = _axes(a), _axes(b)
        if self.is_round:
            return np.asarray(np.sqrt((ax - bx) ** 2 + (ay - by) ** 2))
        return np.asarray(np.maximum(abs(ax - bx), abs(ay - by)))

    def with_height(
        self, distances: NDArray[np.float64], heights: NDArray[np.float64]
    ) -> NDArray[np.float64]:
        """Return those distances for pairs that also differ in height by so many cells."""
        combine = np.hypot if self.is_round else np.maximum
        return np.asarray(combine(distances, abs(heights)))

    def covers(self, a: Places, b: Places, cells: NDArray[np.float64] | None = None) -> Mask:
        """Which pairs are in range with nothing between. `cells` gives each pair its own range."""
        near = np.asarray(self.distances(a, b) <= (self.cells if cells is None else cells))
        if not self.terrain.is_open:
            starts, stops = (np.broadcast_to(end, (*near.shape, 2))[near] for end in (a, b))
            near[near.copy()] = ~self.terrain.hides(starts, stops)
        return near

    def meetings(self, a: Route, b: Route, legs_of_b: Iterable[Leg] | None = None) -> Iterator[int]:
        """As `routes.meetings`, for this shape and terrain."""
        in_the_square = meetings(a, b, self.bound, legs_of_b)
        if self.is_plain:
            yield from in_the_square
            return
        candidates = itertools.islice(in_the_square, MOST_MEETINGS)
        while some := list(itertools.islice(candidates, _MEETINGS_AT_ONCE)):
            steps = np.array(some)
            yield from itertools.compress(some, self.covers(a.track(steps), b.track(steps)))

    def may_miss_meetings(self, a: Route, b: Route) -> bool:
        if self.is_plain or a.period * b.period <= MOST_MEETINGS:
            return False
        unsearched = itertools.islice(meetings(a, b, self.bound), MOST_MEETINGS, None)
        return next(unsearched, None) is not None

    def ever_joins(self, a: Route, b: Route) -> bool:
        return next(self.meetings(a, b), None) is not None

    def joins_somewhere(self, a: NDArray[np.float64], b: NDArray[np.float64]) -> bool:
        """Return whether any point of `a` reaches any of `b`. Each has rows of x and y."""
        return any(self.covers(point, b).any() for point in a)


def _axes(places: Places) -> tuple[Any, Any]:
    """Apart, since numpy is slow along a last axis of two."""
    return places if isinstance(places, tuple) else (places[..., 0], places[..., 1])
