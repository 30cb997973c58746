"""Who may be near whom, without setting every node against every other."""

import itertools
import math
from collections import defaultdict

import numpy as np
from numpy.typing import NDArray

Points = NDArray[np.float64] | NDArray[np.int64]
"""A row of x and y for each node, in cells. NaN for one whose position is not known."""
_Nodes = tuple[NDArray[np.int64], Points]
"""Their rows, and their points."""


class Neighbourhood:
    """The nodes of one step, sorted into square tiles."""

    def __init__(
        self, points: Points, tile_cells: float, heights: NDArray[np.float64] | None = None
    ) -> None:
        self.heights = heights
        """Each node's altitude in cells, or None if all are at the same."""
        self.points, self._tile_cells = points, max(1.0, tile_cells)
        self._tiles: dict[tuple[int, int], list[int]] = defaultdict(list)
        self._everyone = np.arange(len(points)), points
        for row, (x, y) in enumerate(points.tolist()):
            if not math.isnan(x):
                self._tiles[self._tile(x), self._tile(y)].append(row)

    def around(self, row: int, cells: float) -> _Nodes:
        """The nodes within that square of this one, itself among them, and a few more."""
        x, y = self.points[row].tolist()
        xs = ys = range(0)
        if not math.isnan(x):
            xs = range(self._tile(x - cells), self._tile(x + cells) + 1)
            ys = range(self._tile(y - cells), self._tile(y + cells) + 1)
        if len(xs) * len(ys) > len(self._tiles):
            return self._everyone
        tiles = itertools.product(xs, ys)
        rows = np.array([r for tile in tiles for r in self._tiles.get(tile, ())], dtype=np.int64)
        return rows, self.points.take(rows, axis=0)

    def _tile(self, coordinate: float) -> int:
        return math.floor(coordinate / self._tile_cells)
