"""Where the grid lies on the earth."""

from dataclasses import dataclass
from typing import Annotated

from msgspec import Meta

from agentd.basics.cells import Point, Position

Latitude = Annotated[float, Meta(ge=-90, le=90)]
Longitude = Annotated[float, Meta(ge=-180, le=180)]
Place = tuple[Latitude, Longitude]
"""Degrees, on WGS 84."""


@dataclass(frozen=True)
class Earth:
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
