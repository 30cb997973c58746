"""Open hypotheses: a good vehicle keeps to its plan, within the slack. Others may be anywhere.

This weighs readings of vehicles on routes. Those on flights are judged by `FlightMonitor`.
"""

from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from agentd.basics.cells import OUT_OF_SIGHT, Cell, Cells, within
from agentd.inference.beliefs import ZERO, Logs, Mask
from agentd.mission.problems.sightings import KnownRoutes
from agentd.mission.sensing.sensor import Sensor
from agentd.mission.spec import MissionSpec
from agentd.mission.vehicle import Vehicle

# Off its plan, a vehicle shows up anywhere in the window with these chances. Any would keep the
# bound on false accusations; these make both an absence and a surprise count.
_SHOWS_IF_DUE, _SHOWS_IF_NOT = 0.5, 0.2


class _Allowed(NamedTuple):
    """Cells in which good vehicles may be, each beside its vehicle's row."""

    rows: NDArray[np.int64]
    cells: Cells


class AnyRoute(KnownRoutes):
    def __init__(self, spec: MissionSpec, vehicles: Mapping[int, Vehicle]) -> None:
        super().__init__(spec, vehicles)
        self._slack, self._plans = spec.inference.slack, [v.planned for v in vehicles.values()]
        self._size, self._has_no_fence = spec.grid_size, bool(spec.earth or spec.has_flights)
        self._is_on_route = np.array([[v.corridor is None] for v in vehicles.values()])
        self._along = lru_cache(maxsize=1)(self._locate_along)

    def prior(self, agent: int | None = None) -> Logs:
        return np.tile([ZERO, 0.0], (len(self._rows), 1))

    def find_sources(self) -> Mask:
        if not self._spec.has_flights:
            return super().find_sources()
        return np.array(
            [
                [
                    (i != j or self._observes_self)
                    and ours.sensor.reach.joins_somewhere(ours.outline, theirs.outline)
                    for j, theirs in self._vehicles.items()
                ]
                for i, ours in self._vehicles.items()
            ]
        )

    def _is_source(self, ours: Vehicle, theirs: Vehicle) -> bool:
        return ours.sensor.reach.ever_joins(ours.route, theirs.route)

    def _weigh(
        self, observer: int, step: int, position: Cell, readings: Mapping[int, Cell]
    ) -> Logs:
        if not self._is_on_route.any():
            return np.zeros((len(self._rows), 2))
        sensor, along = self._vehicles[observer].sensor, self._along(step)
        by_row = {self._rows[subject]: cell for subject, cell in readings.items()}
        off_plan = self._off_plan(sensor, position, by_row, self._cells(step)[:, 1])
        on_plan = self._on_plan(sensor, position, by_row, self._widened(along, sensor, position))
        return np.where(self._is_on_route, np.column_stack([off_plan, on_plan]), 0.0)

    def _off_plan(
        self, sensor: Sensor, position: Cell, readings: dict[int, Cell], planned: Cells
    ) -> Logs:
        shows = np.where(sensor.sees(position, planned), _SHOWS_IF_DUE, _SHOWS_IF_NOT)
        shows = sensor.clutter + (1 - sensor.clutter) * shows
        chances, window = 1 - shows, sensor.window(position)
        for row, reading in readings.items():
            chances[row] = shows[row] / window.area if window.holds(reading) else 0.0
        with np.errstate(divide="ignore"):
            return np.log(chances)

    def _on_plan(
        self, sensor: Sensor, position: Cell, readings: dict[int, Cell], allowed: _Allowed
    ) -> Logs:
        """The likeliest of the allowed cells stands for the plan, which keeps the bound."""
        (rows, cells), window = allowed, sensor.window(position)
        inside = {row: cell for row, cell in readings.items() if window.holds(cell)}
        read = np.full((len(self._rows), 2), -1)
        read[list(inside)] = np.reshape(list(inside.values()), (-1, 2))
        is_seen = read[rows, 0] >= 0
        logs = np.empty(len(rows))
        logs[~is_seen] = sensor.log_likelihood_of_nothing(position, cells[~is_seen])
        if inside:
            seen = read[rows[is_seen]], cells[is_seen, np.newaxis]
            logs[is_seen] = sensor.log_likelihoods(position, *seen)[:, 0]
        likeliest = np.full(len(self._rows), ZERO)
        np.maximum.at(likeliest, rows, logs)
        likeliest[list(readings.keys() - inside.keys())] = ZERO
        return likeliest

    def _widened(self, along: _Allowed, sensor: Sensor, position: Cell) -> _Allowed:
        """With the cells to either side. Those out of sight are alike, so one stands for all."""
        if not self._slack.cells:
            return along
        (rows, cells), aside = along, self._slack.cells
        is_near, last = within(cells, position, sensor.range + aside), np.array(self._size) - 1
        # A real vehicle just past the edge is as well within its slack, and as much out of sight.
        may_leave = ((cells < aside) | (cells > last - aside)).any(axis=1) & self._has_no_fence
        unseen = np.unique(rows[~is_near | may_leave])
        near = _Allowed(rows[is_near], cells[is_near])
        for axis in 0, 1:
            near = self._spread(near, axis)
        return _Allowed(
            np.concatenate([unseen, near.rows]),
            np.concatenate([np.full((len(unseen), 2), OUT_OF_SIGHT), near.cells]),
        )

    def _spread(self, allowed: _Allowed, axis: int) -> _Allowed:
        """One axis at a time and without repeats, or a wide slack would cost its square."""
        shape, aside = (len(self._rows), *self._size), self._slack.cells
        places = [column[:, np.newaxis] for column in (allowed.rows, *allowed.cells.T)]
        places[1 + axis] = places[1 + axis] + np.arange(-aside, aside + 1)
        keys = np.sort(np.ravel_multi_index(places, shape, mode="clip"), axis=None)
        rows, *cells = np.unravel_index(keys[np.diff(keys, prepend=-1) > 0], shape)
        return _Allowed(rows, np.column_stack(cells))

    def _locate_along(self, step: int) -> _Allowed:
        each = [self._slack.along(plan, step) for plan in self._plans]
        rows = np.arange(len(each)).repeat([len(cells) for cells in each])
        return _Allowed(rows, np.concatenate(each))
