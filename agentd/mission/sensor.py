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
from agentd.mission.reach import Reach
from agentd.mission.terrain import OPEN_GROUND, Terrain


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
        return Box.spanning(position, position, margin=self.range).overlap(self.grid)

    def read(self, position: Cell, vehicles: Cells, rng: np.random.Generator) -> dict[int, Cell]:
        """A reading of each vehicle, by its row. Readings of nothing are left out."""
        window = self.window(position)
        # Every vehicle takes its four draws, seen or not, so none disturbs another's reading.
        clutter, miss, x, y = rng.random((4, len(vehicles)))
        ghosts = clutter < self.clutter
        sighted = self.sees(position, vehicles) & (miss >= self.miss)
        readings = {}
        for row in np.flatnonzero(ghosts | sighted).tolist():
            true_x, true_y = (None, None) if ghosts[row] else vehicles[row].tolist()
            readings[row] = (
                _draw(window.xs, true_x, self.sigma, x[row]),
                _draw(window.ys, true_y, self.sigma, y[row]),
            )
        return readings

    def log_likelihood_of_nothing(self, position: Cell, vehicles: Cells) -> Logs:
        visible = self.sees(position, vehicles)
        return _log(1 - self.clutter) + np.where(visible, _log(self.miss), 0.0)

    def log_likelihood(self, position: Cell, reading: Cell, vehicle: Cell) -> float:
        if not self.window(position).holds(reading):
            return ZERO
        return self.log_likelihoods(position, np.array([reading]), np.array([[vehicle]])).item()

    def log_likelihoods(self, position: Cell, readings: Cells, vehicles: Cells) -> Logs:
        """Of readings inside the window, each with a row of cells in which its vehicle may be."""
        window, errors = self.window(position), (readings[:, np.newaxis] - vehicles) / self.sigma
        real: Logs = np.full(vehicles.shape[:-1], _log((1 - self.clutter) * (1 - self.miss)))
        for n, axis in enumerate(window):
            totals = _log_totals(len(axis), self.sigma)
            real -= 0.5 * errors[..., n] ** 2 + totals.take(
                vehicles[..., n] - axis.start, mode="clip"
            )
        real[~self.sees(position, vehicles)] = ZERO
        return np.logaddexp(_log(self.clutter / window.area), real)


def _draw(axis: range, centre: int | None, sigma: float, uniform: float) -> int:
    """A coordinate from the Gaussian around the centre or, with none, from anywhere on the axis."""
    if centre is None:
        return axis[int(uniform * len(axis))]
    cumulative = _cumulative(len(axis), centre - axis.start, sigma)
    return axis[int(cumulative.searchsorted(uniform * cumulative[-1], side="right"))]


@lru_cache(maxsize=1024)
def _cumulative(length: int, centre: int, sigma: float) -> NDArray[np.float64]:
    """The Gaussian's weights along an axis, added up from its first cell."""
    return np.exp(-0.5 * ((np.arange(length) - centre) / sigma) ** 2).cumsum()


@lru_cache(maxsize=1024)
def _log_totals(length: int, sigma: float) -> Logs:
    """The sum of those weights, for each centre: one side, the other, and the centre only once."""
    one_side = _cumulative(length, 0, sigma)
    return np.log(one_side + one_side[::-1] - 1)


def _log(probability: float) -> float:
    return math.log(probability) if probability > 0 else ZERO
