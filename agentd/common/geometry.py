"""Where the grid lies on the earth."""

import math
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np
from msgspec import Meta
from numpy.typing import NDArray

# MERGED:
# Positions in metres; and the grid's cells, from (0, 0) in the south-west, and its rectangles.

Cell = tuple[int, int]
Cells = NDArray[np.int64]
"""Any number of cells, with x and y along the last axis."""
Point = tuple[float, float]
"""Anywhere, in cells. Whole numbers are their centres."""


class Position(NamedTuple):
    """Metres east and north of the centre of cell (0, 0), and above the vehicle's home."""

    x: float
    y: float
    z: float | None = None
    """None if the altitude is not known."""

    def rounded(self) -> "Position":
        """Return the position to the nearest centimetre, as files and the API give it."""
        z = None if self.z is None else round(self.z, 2)
        return Position(round(self.x, 2), round(self.y, 2), z)

    def in_cells(self, cell_metres: float) -> Point:
        return self.x / cell_metres, self.y / cell_metres


OUT_OF_SIGHT = -(10**6)
"""As both coordinates: a cell that no sensor's window holds."""

Readings = dict[int, Cell]
"""Where a sensor saw each agent, by id. An agent left out is a reading of nothing."""
Observation = Readings | str
"""What a sensor reports in a step. In a user's own problem it is a word of a likelihood table."""


def sightings(observation: Observation | None) -> Readings:
    return observation if isinstance(observation, dict) else {}


def cell_of(point: Point) -> Cell:
    return math.floor(point[0] + 0.5), math.floor(point[1] + 0.5)


def distance(a: Cell, b: Cell) -> int:
    """How many steps it takes to fly from one to the other."""
    return abs(a[0] - b[0]) + abs(a[1] - b[1])


def within(cells: Cells, centre: Cell | Cells, reach: int | NDArray[np.int64]) -> NDArray[np.bool_]:
    """Which cells lie in the square of side 2·reach + 1 around the centre."""
    apart = np.abs(cells - centre)
    near: NDArray[np.bool_] = np.maximum(apart[..., 0], apart[..., 1]) <= reach
    return near


class Box(NamedTuple):
    xs: range
    ys: range

    @classmethod
    def spanning(cls, a: Cell, b: Cell, margin: int = 0) -> "Box":
        xs, ys = (
            range(min(ends) - margin, max(ends) + margin + 1) for ends in zip(a, b, strict=True)
        )
        return cls(xs, ys)

    @property
    def area(self) -> int:
        return len(self.xs) * len(self.ys)

    def holds(self, cell: Cell) -> bool:
        return cell[0] in self.xs and cell[1] in self.ys

    def overlap(self, other: "Box") -> "Box":
        xs, ys = (
            range(max(ours.start, theirs.start), min(ours.stop, theirs.stop))
            for ours, theirs in zip(self, other, strict=True)
        )
        return Box(xs, ys)


# MERGED:
# Where the grid lies on the earth.

Latitude = Annotated[float, Meta(ge=-90, le=90)]
Longitude = Annotated[float, Meta(ge=-180, le=180)]
Place = tuple[Latitude, Longitude]
"""Degrees, on WGS 84."""


@dataclass(frozen=True)
class LocalFrame:
    """The plane that touches the earth at the centre of cell [0, 0], with x east and y north."""

    origin: Place
    cell_metres: float = 1.0

    def point(self, place: Place) -> Point:
        import pymap3d  # here, since most missions have no origin

        east, north, up = map(float, pymap3d.geodetic2enu(*place, 0, *self.origin, 0))
        # Or the far side of the earth would be folded back onto the grid.
        if up < -_FAR_BELOW_METRES:
            east = north = up
        return east / self.cell_metres, north / self.cell_metres

    def position(self, place: Place, altitude_metres: float | None = None) -> Position:
        x, y = self.point(place)
        return Position(x * self.cell_metres, y * self.cell_metres, altitude_metres)

    def place(self, point: Point) -> Place:
        import pymap3d

        east, north = (axis * self.cell_metres for axis in point)
        latitude, longitude, _ = pymap3d.enu2geodetic(east, north, 0, *self.origin, 0)
        return float(latitude), float(longitude)


_FAR_BELOW_METRES = 6_000_000
