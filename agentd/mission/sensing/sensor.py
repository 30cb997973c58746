"""The sensor model: how a reading is drawn, and how likely a reading is.

Both stand here because the verdicts' guarantee holds only while they agree. The paper's Gaussian,
truncated to a rectangle, is the product of a Gaussian along each axis, so no step of this costs
the window's area.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray

from agentd.basics.cells import Box, Cell, Cells
from agentd.inference.beliefs import ZERO, Logs, Mask
from agentd.mission.geography.reach import Reach
from agentd.mission.geography.terrain import OPEN_GROUND, Terrain


@dataclass(frozen=True)
class Sensor:
    grid: Box
    range: int
    sigma: float
    miss: float
    clutter: float
    terrain: Terrain = field(default=OPEN_GROUND, kw_only=True)

    @cached_property
    def reach(self) -> Reach:
        return Reach(self.range, terrain=self.terrain)

    def sees(self, position: Cell, vehicles: Cells) -> Mask:
        """A vehicle behind an obstacle is read as one outside the window is: not as a miss."""
        return self.reach.covers(vehicles, position)

    def window(self, position: Cell) -> Box:
        (x, y), (xs, ys), reach = position, self.grid, self.range
        return Box(
            range(max(xs.start, x - reach), min(xs.stop, x + reach + 1)),
            range(max(ys.start, y - reach), min(ys.stop, y + reach + 1)),
        )

    def read(self, position: Cell, vehicles: Cells, rng: np.random.Generator) -> dict[int, Cell]:
        """A reading of each vehicle, by its row. Readings of nothing are left out."""
        xs, ys = self.window(position)
        # Every vehicle takes its four draws, seen or not, so none disturbs another's reading.
        draws = rng.random((4, len(vehicles)))
        ghosts = draws[0] < self.clutter
        rows = (self.sees(position, vehicles) & (draws[1] >= self.miss) | ghosts).nonzero()[0]
        readings = {}
        for row in rows.tolist():
            x, y = (None, None) if ghosts[row] else vehicles[row].tolist()
            readings[row] = (
                _draw(xs, x, self.sigma, draws.item(2, row)),
                _draw(ys, y, self.sigma, draws.item(3, row)),
            )
        return readings

    def log_likelihood_of_nothing(self, position: Cell, vehicles: Cells) -> Logs:
        no_clutter = _log(1 - self.clutter)
        return np.where(self.sees(position, vehicles), no_clutter + _log(self.miss), no_clutter)

    def log_likelihood(self, position: Cell, reading: Cell, vehicle: Cell) -> float:
        if not self.window(position).holds(reading):
            return ZERO
        return self.log_likelihoods(position, np.array([reading]), np.array([[vehicle]])).item()

    def log_likelihoods(self, position: Cell, readings: Cells, vehicles: Cells) -> Logs:
        """Of readings inside the window, each with a row of cells in which its vehicle may be."""
        window, errors = self.window(position), (readings[:, np.newaxis] - vehicles) / self.sigma
        xs, ys = window
        totals = _log_totals(len(xs), len(ys), self.sigma)
        places = vehicles - np.array((xs.start, ys.start - len(xs)))
        each_axis = 0.5 * errors * errors + totals.take(places, mode="clip")
        real = _log((1 - self.clutter) * (1 - self.miss)) - each_axis[..., 0] - each_axis[..., 1]
        real = np.where(self.sees(position, vehicles), real, ZERO)
        return np.logaddexp(_log(self.clutter / window.area), real) if self.clutter else real


def _draw(axis: range, centre: int | None, sigma: float, uniform: float) -> int:
    """A coordinate from the Gaussian around the centre or, with none, from anywhere on the axis."""
    if centre is None:
        return axis[int(uniform * len(axis))]
    cumulative = _cumulative(len(axis), centre - axis.start, sigma)
    return axis[cumulative.searchsorted(uniform * cumulative.item(-1), "right")]


@lru_cache(maxsize=1024)
def _cumulative(length: int, centre: int, sigma: float) -> NDArray[np.float64]:
    """The Gaussian's weights along an axis, added up from its first cell."""
    return np.exp(-0.5 * ((np.arange(length) - centre) / sigma) ** 2).cumsum()


@lru_cache(maxsize=1024)
def _log_totals(width: int, height: int, sigma: float) -> Logs:
    """The sum of those weights for each centre along x, and then for each along y."""
    one_sides = _cumulative(width, 0, sigma), _cumulative(height, 0, sigma)
    totals = [side + side[::-1] - 1 for side in one_sides]  # with the centre only once
    logs: Logs = np.log(np.concatenate(totals))
    return logs


def _log(probability: float) -> float:
    return math.log(probability) if probability > 0 else ZERO
