"""A flight as an autopilot flies it: straight legs at a speed, from a launch to an end."""

import itertools
import math
from collections.abc import Iterator
from functools import cached_property
from typing import Annotated, Literal, NamedTuple

import numpy as np
from msgspec import Meta
from numpy.typing import NDArray

from agentd.basics.cells import Cell, Cells, Point, cell_of
from agentd.documents.schema import BadKey, Key, Table
from agentd.mission.limits import Seconds
from agentd.mission.plans.plan import Plan

MAX_LEGS = 100_000
MAX_RALLY_POINTS = 100
MAX_OPTIONAL_LEGS = 20  # in a row
MAX_CELLS_FLOWN = 1_000_000
MIN_SPEED, MAX_SPEED = 0.001, 1000

Speed = Annotated[float, Meta(ge=MIN_SPEED, le=MAX_SPEED)]
"""Metres a second."""
_Axis = Annotated[float, Meta(ge=-1e9, le=1e9)]


Airframe = Literal["copter", "plane", "vtol"]
Altitude = Annotated[float, Meta(ge=-100_000, le=100_000)]
"""Metres above the vehicle's home."""
_Metres = Annotated[float, Meta(ge=0, le=100_000)]
_Tolerance = Annotated[float, Meta(ge=0.1, le=100_000)]


class LegSpec(Table, frozen=True, kw_only=True):
    to: tuple[_Axis, _Axis] | None = None
    """Where the leg ends, in cells. Without it, the vehicle stays over the same place."""
    altitude_metres: Altitude | None = None
    """The altitude at the leg's end. Without it, the vehicle keeps its altitude."""
    above_terrain: bool = False
    """Whether the altitude counts from ground of unknown height, so that it cannot be judged."""
    speed: Speed | None = None
    hold_seconds: Seconds | None = None
    """How long a simulated vehicle waits at the leg's end. A real one may wait for any time."""
    radius_metres: _Metres = 0.0
    """The vehicle may be anywhere within this circle at the leg's end, and leave from there."""
    width_metres: _Tolerance | None = None
    height_metres: _Tolerance | None = None
    """These two take the place of the flight's own, on this leg alone."""
    optional: bool = False
    """Whether the vehicle may leave this leg out, as some autopilots do."""

    def __post_init__(self) -> None:
        if self.to is None and self.hold_seconds is None and self.altitude_metres is None:
            raise BadKey(("to",), "a leg needs this, altitude_metres or hold_seconds; add one")


class FlightSpec(Table, frozen=True, kw_only=True):
    vehicle: Airframe = "copter"
    home: tuple[_Axis, _Axis]
    """Where the vehicle launches, in cells."""
    home_radius_metres: _Metres = 0.0
    """How far from `home` the real launch point may be."""
    speed: Speed
    launch_seconds: Seconds = 0.0
    """When a simulated vehicle launches. A real one may launch at any time."""
    repeat_from: Annotated[int, Meta(ge=0)] | None = None
    """The leg that follows the last, for ever. Without one, the flight ends."""
    width_metres: _Tolerance | None = None
    """How far from a leg's line the vehicle may be."""
    height_metres: _Tolerance | None = None
    """How far above or below a leg's altitudes the vehicle may be."""
    return_altitude_metres: Altitude | None = None
    """The altitude to which the autopilot climbs when it returns."""
    top_speed_metres_per_second: Speed | None = None
    """The fastest that the vehicle can move over the ground."""
    legs: Annotated[tuple[LegSpec, ...], Meta(min_length=1, max_length=MAX_LEGS)]
    rally_points: Annotated[tuple[LegSpec, ...], Meta(max_length=MAX_RALLY_POINTS)] | None = None
    """Where the vehicle may return to in place of its home."""
    landing_legs: Annotated[tuple[LegSpec, ...], Meta(max_length=MAX_LEGS)] | None = None
    """A landing sequence. A return may go straight to the end of the first, and fly the rest."""

    def __post_init__(self) -> None:
        if (self.repeat_from or 0) >= len(self.legs):
            problem = f"legs count from 0, and the last is {len(self.legs) - 1}"
            raise BadKey(("repeat_from",), problem)
        hops = itertools.pairwise(point for _, point in self.points())
        if sum(abs(a[0] - b[0]) + abs(a[1] - b[1]) for a, b in hops) > MAX_CELLS_FLOWN:
            problem = f"they cross more than the limit of {MAX_CELLS_FLOWN:,} cells"
            raise BadKey(("legs",), f"{problem}; use larger cells")

    def points(self) -> Iterator[tuple[Key, Point]]:
        """Yield every place that the flight names, in cells, each after its key."""
        yield ("home",), self.home
        for name in "legs", "rally_points", "landing_legs":
            legs = enumerate(getattr(self, name) or ())
            yield from (((name, n, "to"), leg.to) for n, leg in legs if leg.to)


class _Turn(NamedTuple):
    """A vehicle goes straight from each of these to the next."""

    step: float
    point: Point


class FlightPlan(Plan):
    """Every leg once, and then those that repeat as a lap, which begins where the last leg ends."""

    def __init__(self, spec: FlightSpec, cell_metres: float, step_seconds: float) -> None:
        self._spec, self._cell_metres, self._step_seconds = spec, cell_metres, step_seconds
        self.launch_step = spec.launch_seconds / step_seconds
        self._turns = [_Turn(self.launch_step, spec.home)]
        self._lap_start = self._fly(spec.legs)
        if spec.repeat_from is not None:
            self._fly(spec.legs[spec.repeat_from :])
        self.period = self._turns[-1].step - self._lap_start
        self.end_step = self._lap_start if spec.repeat_from is None else math.inf

    @property
    def corners(self) -> list[Cell]:
        return [cell for cell, _ in itertools.groupby(cell_of(turn.point) for turn in self._turns)]

    def is_under_way(self, first: float, last: float) -> bool:
        return self.launch_step <= first and last < self.end_step

    def at(self, step: float) -> Cell:
        x, y = self._path[1][self._index(step)].tolist()
        return x, y

    def cells_at(self, steps: NDArray[np.int64]) -> Cells:
        return self._path[1][self._index(steps)]

    def cells_between(self, first: float, last: float) -> Cells:
        cells, start, stop = self._path[1], self._index(first), self._index(last) + 1
        if not self.period or self._laps(first) == self._laps(last):
            return cells[start:stop]
        return np.concatenate([cells[start:], cells[self._lap_index :][: self._rest(first, last)]])

    def _rest(self, first: float, last: float) -> int | None:
        """How many of a lap's cells are still to come once the lap of `first` is over."""
        is_whole = self._laps(last) > self._laps(first) + 1
        return None if is_whole else int(self._index(last)) + 1 - self._lap_index

    def _laps(self, step: float) -> float:
        return max(0.0, step - self._lap_start) // self.period

    @cached_property
    def _lap_index(self) -> int:
        return int(self._index(self._lap_start))

    def _index(self, step: float | NDArray[np.int64]) -> NDArray[np.int64]:
        since = np.subtract(step, self._lap_start)
        in_lap = np.where(since > 0, self._lap_start + since % (self.period or math.inf), step)
        return np.asarray(self._path[0].searchsorted(in_lap, side="right") - 1)

    def _fly(self, legs: tuple[LegSpec, ...]) -> float:
        """Gives the step at which they end."""
        for leg in legs:
            step, point = self._turns[-1]
            if leg.to:
                seconds = math.dist(point, leg.to) * self._cell_metres
                seconds /= leg.speed or self._spec.speed
                self._turns.append(turn := _Turn(step + seconds / self._step_seconds, leg.to))
                step, point = turn
            if leg.hold_seconds:
                self._turns.append(_Turn(step + leg.hold_seconds / self._step_seconds, point))
        return self._turns[-1].step

    @cached_property
    def _path(self) -> tuple[NDArray[np.float64], Cells]:
        """Each cell that it enters, and when: exactly, so that no cut corner is left out."""
        entries, moves = [np.array([-math.inf])], [np.array([cell_of(self._spec.home)])]
        for a, b in itertools.pairwise(self._turns):
            for axis, (here, there) in enumerate(zip(*map(cell_of, (a[1], b[1])), strict=True)):
                way = 1 if there > here else -1
                borders = np.arange(here, there, way) + way / 2
                share = (borders - a.point[axis]) / ((b.point[axis] - a.point[axis]) or 1)
                entries.append((a.step + share * (b.step - a.step)).clip(a.step, b.step))
                moves.append(np.outer(np.full(len(borders), way), [axis == 0, axis == 1]))
        order = (steps := np.concatenate(entries)).argsort(kind="stable")
        return steps[order], np.concatenate(moves)[order].cumsum(axis=0)
