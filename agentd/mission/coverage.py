"""How far a sensor sees or a radio carries, and when two laps come within that of each other."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from msgspec import Meta
from numpy.typing import ArrayLike, NDArray

from agentd.common.geometry import Point
from agentd.common.schema import ConfigSection
from agentd.inference.beliefs import Mask
from agentd.mission.routes import Leg, Route, meetings

# MERGED:
# Obstacles, and the lines of sight that they cut.

MAX_COORDINATE = 10_000_000  # products of two stay exact in a float, so a graze is always a hit
MAX_OBSTACLES = 1000

_PAIRS_AT_ONCE = 2**20  # of a line and an obstacle

_Coordinate = Annotated[int, Meta(ge=-MAX_COORDINATE, le=MAX_COORDINATE)]
_Corner = tuple[_Coordinate, _Coordinate]


class ObstacleSpec(ConfigSection, frozen=True, kw_only=True):
    corners: tuple[_Corner, _Corner]
    """Two opposite cells of a rectangle, both inside it."""


Obstacles = Annotated[tuple[ObstacleSpec, ...], Meta(max_length=MAX_OBSTACLES)]


class Terrain:
    """A line that only touches an obstacle is cut too, or a diagonal wall would leak."""

    def __init__(self, obstacles: Sequence[ObstacleSpec] = ()) -> None:
        corners = np.array([obstacle.corners for obstacle in obstacles], float).reshape(-1, 2, 2)
        self._centres = corners.mean(axis=1)
        self._halves = (np.ptp(corners, axis=1) + 1) / 2

    @property
    def is_open(self) -> bool:
        return not len(self._centres)

    def hides(self, a: ArrayLike, b: ArrayLike) -> Mask:
        """For points with x and y along the last axis. No point is hidden from itself."""
        ends = np.broadcast_arrays(np.asarray(a), np.asarray(b))
        starts, stops = (end.reshape(-1, 2) for end in ends)
        hidden = np.zeros(len(starts), dtype=np.bool_)
        at_once = _PAIRS_AT_ONCE // max(1, len(self._centres))
        for first in range(0, len(starts), at_once):
            some = slice(first, first + at_once)
            hidden[some] = self._cuts(starts[some], stops[some]).any(axis=1)
        return hidden.reshape(ends[0].shape[:-1])

    def between(self, a: ArrayLike, b: ArrayLike) -> list[int]:
        """The obstacles that hide one point from another, by their place in the list."""
        return [int(n) for n in np.flatnonzero(self._cuts(np.atleast_2d(a), np.atleast_2d(b)))]

    def _cuts(self, starts: ArrayLike, stops: ArrayLike) -> Mask:
        """Lines × obstacles. They meet unless x, y or the line's normal is an axis between them."""
        start, stop = (np.asarray(end, float)[:, np.newaxis] for end in (starts, stops))
        half, apart = (stop - start) / 2, (start + stop) / 2 - self._centres
        overlaps = (abs(apart) <= self._halves + abs(half)).all(axis=2)
        aside = abs(half[..., 0] * apart[..., 1] - half[..., 1] * apart[..., 0])
        width = (self._halves * abs(half[..., ::-1])).sum(axis=2)
        cuts: Mask = overlaps & (aside <= width) & half.any(axis=2)
        return cuts


OPEN_GROUND = Terrain()


# MERGED:
# How far a sensor sees or a radio carries, and when two laps come within that of each other.

FARTHEST_CELLS = 2**31 - 1
MOST_MEETINGS = 250_000
"""Of two laps. Past these, a search around obstacles or within a disc gives up."""

_MEETINGS_AT_ONCE = 256

Places = Point | NDArray[np.int64] | NDArray[np.float64]


@dataclass(frozen=True)
class Coverage:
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
