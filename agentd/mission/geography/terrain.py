"""Obstacles, and the lines of sight that they cut."""

from collections.abc import Sequence
from typing import Annotated

import numpy as np
from msgspec import Meta
from numpy.typing import ArrayLike

from agentd.documents.schema import Table
from agentd.inference.beliefs import Mask

MAX_COORDINATE = 10_000_000  # products of two stay exact in a float, so a graze is always a hit
MAX_OBSTACLES = 1000

_PAIRS_AT_ONCE = 2**20  # of a line and an obstacle

_Coordinate = Annotated[int, Meta(ge=-MAX_COORDINATE, le=MAX_COORDINATE)]
_Corner = tuple[_Coordinate, _Coordinate]


class ObstacleSpec(Table, frozen=True, kw_only=True):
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
