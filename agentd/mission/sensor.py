"""The sensor model: how a reading is drawn, and how likely a reading is.

Both stand here because the verdicts' guarantee holds only while they agree. The paper's Gaussian,
truncated to a rectangle, is the product of a Gaussian along each axis, so no step of this costs
the window's area.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from agentd.cells import Box, Cell, Cells, within
from agentd.inference.beliefs import ZERO, Logs, log_sum


@dataclass(frozen=True)
class Sensor:
    grid: Box
    range: int
    sigma: float
    miss: float
    clutter: float

    def window(self, position: Cell) -> Box:
        return Box.spanning(position, position, margin=self.range).overlap(self.grid)

    def read(self, position: Cell, vehicles: Cells, rng: np.random.Generator) -> dict[int, Cell]:
        """A reading of each vehicle, by its row. Readings of nothing are left out."""
        window = self.window(position)
        # Every vehicle takes its four draws, seen or not, so none disturbs another's reading.
        clutter, miss, x, y = rng.random((4, len(vehicles)))
        ghosts = clutter < self.clutter
        sighted = within(vehicles, position, self.range) & (miss >= self.miss)
        readings = {}
        for row in np.flatnonzero(ghosts | sighted).tolist():
            true_x, true_y = (None, None) if ghosts[row] else vehicles[row].tolist()
            readings[row] = (
                _draw(window.xs, true_x, self.sigma, x[row]),
                _draw(window.ys, true_y, self.sigma, y[row]),
            )
        return readings

    def log_likelihood_of_nothing(self, position: Cell, vehicles: Cells) -> Logs:
        visible = within(vehicles, position, self.range)
        return _log(1 - self.clutter) + np.where(visible, _log(self.miss), 0.0)

    def log_likelihood(self, position: Cell, reading: Cell, vehicle: Cell) -> float:
        window = self.window(position)
        if not window.holds(reading):
            return ZERO
        ghost = _log(self.clutter / window.area)
        if not window.holds(vehicle):
            return ghost
        blur = sum(
            _log_gaussian(len(axis), true - axis.start, self.sigma)[read - axis.start]
            for axis, true, read in zip(window, vehicle, reading, strict=True)
        )
        return float(np.logaddexp(ghost, _log((1 - self.clutter) * (1 - self.miss)) + blur))


def _draw(axis: range, centre: int | None, sigma: float, uniform: float) -> int:
    """A coordinate from the Gaussian around the centre or, with none, from anywhere on the axis."""
    if centre is None:
        return axis[int(uniform * len(axis))]
    cumulative = np.exp(_log_gaussian(len(axis), centre - axis.start, sigma)).cumsum()
    return axis[int(np.searchsorted(cumulative, uniform * cumulative[-1], side="right"))]


@lru_cache(maxsize=1024)
def _log_gaussian(length: int, centre: int, sigma: float) -> Logs:
    weights = -0.5 * ((np.arange(length) - centre) / sigma) ** 2
    return weights - log_sum(weights)


def _log(probability: float) -> float:
    return math.log(probability) if probability > 0 else ZERO
