"""A sensor model of a researcher's own."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import ArrayLike, NDArray

from agentd.common.geometry import Box, Cell, Cells
from agentd.inference.beliefs import ZERO, LogProbs, Mask
from agentd.mission.coverage import OPEN_GROUND, Coverage, Terrain

# MERGED:
# The sensor model: how a reading is drawn, and how likely a reading is.
#
# Both stand here because the verdicts' guarantee holds only while they agree. The paper's Gaussian,
# truncated to a rectangle, is the product of a Gaussian along each axis, so no step of this costs
# the window's area.


@dataclass(frozen=True)
class Sensor:
    grid: Box
    range: int
    sigma: float
    miss: float
    clutter: float
    terrain: Terrain = field(default=OPEN_GROUND, kw_only=True)

    @cached_property
    def reach(self) -> Coverage:
        return Coverage(self.range, terrain=self.terrain)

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

    def log_likelihood_of_nothing(self, position: Cell, vehicles: Cells) -> LogProbs:
        no_clutter = _log(1 - self.clutter)
        return np.where(self.sees(position, vehicles), no_clutter + _log(self.miss), no_clutter)

    def log_likelihood(self, position: Cell, reading: Cell, vehicle: Cell) -> float:
        if not self.window(position).holds(reading):
            return ZERO
        return self.log_likelihoods(position, np.array([reading]), np.array([[vehicle]])).item()

    def log_likelihoods(self, position: Cell, readings: Cells, vehicles: Cells) -> LogProbs:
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
def _log_totals(width: int, height: int, sigma: float) -> LogProbs:
    """The sum of those weights for each centre along x, and then for each along y."""
    one_sides = _cumulative(width, 0, sigma), _cumulative(height, 0, sigma)
    totals = [side + side[::-1] - 1 for side in one_sides]  # with the centre only once
    logs: LogProbs = np.log(np.concatenate(totals))
    return logs


def _log(probability: float) -> float:
    return math.log(probability) if probability > 0 else ZERO


# MERGED:
# A sensor model of a researcher's own.
#
# It gives one table of chances, from which come both the readings and their likelihoods. The two
# therefore agree, as the bound on false verdicts needs.

_ROUNDING = 1e-9
_REMEMBERED_CHANCES = 2**16  # for each agent

Chances = NDArray[np.float64]


@dataclass(frozen=True)
class Sight:
    """One look at one vehicle. The last three are the scenario's, for this agent."""

    position: Cell
    """The observer's."""
    vehicle: Cell | None
    """Where it really is, or None if that is outside the window or behind an obstacle."""
    window: Box
    sigma: float
    miss: float
    clutter: float

    @property
    def cells(self) -> Cells:
        """The window's, as width × height × 2."""
        return np.stack(np.meshgrid(*self.window, indexing="ij"), axis=-1)


class SensorModel(ABC):
    """It is made with the scenario's `sensor.parameters`."""

    @abstractmethod
    def chances(self, sight: Sight) -> ArrayLike:
        """Of a reading at each cell, as width × height. The rest is that of reading nothing.

        The same sight must always give the same chances.
        """


@dataclass(frozen=True)
class ModelledSensor(Sensor):
    make: Callable[[], SensorModel]

    def read(self, position: Cell, vehicles: Cells, rng: np.random.Generator) -> dict[int, Cell]:
        (xs, ys), readings = self.window(position), {}
        for row, (cell, draw) in enumerate(zip(vehicles, rng.random(len(vehicles)), strict=True)):
            place = int(self._chances_of(position, cell).cumsum().searchsorted(draw, side="right"))
            if place < len(xs) * len(ys):
                readings[row] = xs[place // len(ys)], ys[place % len(ys)]
        return readings

    def log_likelihood_of_nothing(self, position: Cell, vehicles: Cells) -> LogProbs:
        seen = np.full(vehicles.shape[:-1], self._chances(position, None).sum())
        visible = self.sees(position, vehicles)
        seen[visible] = [self._chances_of(position, cell).sum() for cell in vehicles[visible]]
        return _log_of_chances(np.where(seen > 1 - _ROUNDING, 0.0, 1 - seen))

    def log_likelihoods(self, position: Cell, readings: Cells, vehicles: Cells) -> LogProbs:
        xs, ys = self.window(position)
        chances = [
            [self._chances_of(position, cell)[x - xs.start, y - ys.start] for cell in cells]
            for (x, y), cells in zip(readings, vehicles, strict=True)
        ]
        return _log_of_chances(np.array(chances))

    def _chances_of(self, position: Cell, vehicle: Cells) -> Chances:
        x, y = vehicle.tolist()
        is_near = max(abs(x - position[0]), abs(y - position[1])) <= self.range
        is_seen = is_near and (self.terrain.is_open or not self.terrain.hides(position, vehicle))
        return self._chances(position, (x, y) if is_seen else None)

    @cached_property
    def _chances(self) -> Callable[[Cell, Cell | None], Chances]:
        model = self.make()

        @lru_cache(maxsize=1 + _REMEMBERED_CHANCES // (2 * self.range + 1) ** 2)
        def chances(position: Cell, vehicle: Cell | None) -> Chances:
            window = self.window(position)
            sight = Sight(position, vehicle, window, self.sigma, self.miss, self.clutter)
            return _vetted(model, sight)

        return chances


def _vetted(model: SensorModel, sight: Sight) -> Chances:
    chances, name = np.array(model.chances(sight), dtype=np.float64), type(model).__name__
    if chances.shape != (shape := tuple(map(len, sight.window))):
        raise ValueError(f"{name}.chances must give an array of shape {shape}, not {chances.shape}")
    if not ((chances >= 0).all() and chances.sum() <= 1 + _ROUNDING):
        raise ValueError(f"{name}.chances must be 0 or more, and add up to at most 1: {sight}")
    return chances


def _log_of_chances(chances: Chances) -> LogProbs:
    with np.errstate(divide="ignore"):
        return np.log(chances)
