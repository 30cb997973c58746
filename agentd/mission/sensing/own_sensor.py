"""A sensor model of a researcher's own.

It gives one table of chances, from which come both the readings and their likelihoods. The two
therefore agree, as the bound on false verdicts needs.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import ArrayLike, NDArray

from agentd.basics.cells import Box, Cell, Cells
from agentd.inference.beliefs import Logs
from agentd.mission.sensing.sensor import Sensor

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

    def log_likelihood_of_nothing(self, position: Cell, vehicles: Cells) -> Logs:
        seen = np.full(vehicles.shape[:-1], self._chances(position, None).sum())
        visible = self.sees(position, vehicles)
        seen[visible] = [self._chances_of(position, cell).sum() for cell in vehicles[visible]]
        return _log(np.where(seen > 1 - _ROUNDING, 0.0, 1 - seen))

    def log_likelihoods(self, position: Cell, readings: Cells, vehicles: Cells) -> Logs:
        xs, ys = self.window(position)
        chances = [
            [self._chances_of(position, cell)[x - xs.start, y - ys.start] for cell in cells]
            for (x, y), cells in zip(readings, vehicles, strict=True)
        ]
        return _log(np.array(chances))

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


def _log(chances: Chances) -> Logs:
    with np.errstate(divide="ignore"):
        return np.log(chances)
