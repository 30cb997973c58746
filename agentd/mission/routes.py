"""Where a whole team's routes are at a step."""

import bisect
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from agentd.common.geometry import Box, Cell, Cells, distance

# MERGED:
# Where a vehicle is at each step, and when two routes meet.
#
# A route is kept as straight legs, never as a list of cells: a lap may be millions of steps long,
# and two laps repeat together only after the product of their lengths.


class Leg(NamedTuple):
    """A straight flight along one axis, which is at `origin` at the first of its steps."""

    steps: range
    origin: Cell
    heading: tuple[int, int]

    def at(self, step: int) -> Cell:
        flown = step - self.steps.start
        return self.origin[0] + flown * self.heading[0], self.origin[1] + flown * self.heading[1]

    @property
    def ends(self) -> tuple[Cell, Cell]:
        return self.origin, self.at(self.steps[-1])

    def box(self, margin: int = 0) -> Box:
        return Box.spanning(*self.ends, margin)

    def steps_inside(self, box: Box) -> range:
        xs, ys = self.box().overlap(box)
        if not (xs and ys):
            return range(0)
        ends = [distance(self.origin, (xs[end], ys[end])) for end in (0, -1)]
        return self.steps[min(ends) : max(ends) + 1]


class Route:
    """From `start` to the first waypoint, then round all the waypoints for ever."""

    def __init__(self, start: Cell, waypoints: Sequence[Cell]) -> None:
        first = waypoints[0]
        lap_start = distance(start, first)
        lap = list(_legs([*waypoints, first], lap_start)) or [_stay(first, lap_start)]
        self._follow(list(_legs([start, first], 0)), lap)

    @classmethod
    def of_cells(cls, cells: Sequence[Cell]) -> "Route":
        """One for each step from step 0, for ever. It may wait, cut corners or jump."""
        route = cls.__new__(cls)
        route._follow([], [_stay(cell, step) for step, cell in enumerate(cells)])
        return route

    def _follow(self, lead_in: list[Leg], lap: list[Leg]) -> None:
        self.lap, self.legs = lap, [*lead_in, *lap]
        self._firsts = [leg.steps.start for leg in self.legs]
        self.lap_start = lap[0].steps.start
        self.period = lap[-1].steps.stop - self.lap_start

    def at(self, step: float) -> Cell:
        step = max(0, round(step))
        return self.in_lap(step) if step >= self.lap_start else self._leg_at(step).at(step)

    def cells_at(self, steps: NDArray[np.int64]) -> Cells:
        cells, in_lead = self.track(steps), steps < self.lap_start
        if in_lead.any():
            cells[in_lead] = [self.at(step) for step in steps[in_lead].tolist()]
        return cells

    def cells_between(self, first: float, last: float) -> Cells:
        """Return every cell that the route is in at any time from the one step to the other."""
        start, stop = max(0, round(first)), max(0, round(last))
        if start == stop:
            return np.array([self.at(start)])
        stop = min(stop, max(start, self.lap_start) + self.period)
        return self.cells_at(np.arange(start, stop + 1))

    def in_lap(self, step: int) -> Cell:
        """Where the repeating part stands at every step equal to this one modulo the period."""
        step = self._in_first_lap(step)
        return self._leg_at(step).at(step)

    def track(self, steps: NDArray[np.int64]) -> Cells:
        """`in_lap` for many steps at once."""
        firsts, origins, headings = self._lap_arrays
        steps = self.lap_start + (steps - self.lap_start) % self.period
        legs = firsts.searchsorted(steps, side="right") - 1
        cells: Cells = origins[legs] + (steps - firsts[legs])[:, np.newaxis] * headings[legs]
        return cells

    @property
    def corners(self) -> list[Cell]:
        """Where each leg begins, from the start to the end of the first lap."""
        return [*(leg.origin for leg in self.legs), self.lap[0].origin]

    @cached_property
    def _lap_arrays(self) -> tuple[NDArray[np.int64], Cells, Cells]:
        steps, origins, headings = zip(*self.lap, strict=True)
        return np.array([span.start for span in steps]), np.array(origins), np.array(headings)

    def legs_apart_from(self, other: "Route") -> Iterator[Leg]:
        """The lap, less the stretches on which the other route is always in the same cell."""
        if self.period % other.period:
            yield from self.lap
            return
        for leg in self.lap:
            step = leg.steps.start
            while step < leg.steps.stop:
                # Both fly straight until then, so if they agree at each end they do throughout.
                stop = min(leg.steps.stop, step + other._steps_to_next_leg(step))
                if any(leg.at(end) != other.in_lap(end) for end in (step, stop - 1)):
                    yield Leg(range(step, stop), leg.at(step), leg.heading)
                step = stop

    def _steps_to_next_leg(self, step: int) -> int:
        step = self._in_first_lap(step)
        return self._leg_at(step).steps.stop - step

    def _in_first_lap(self, step: int) -> int:
        return self.lap_start + (step - self.lap_start) % self.period

    def _leg_at(self, step: int) -> Leg:
        return self.legs[bisect.bisect(self._firsts, step) - 1]


class Slack(NamedTuple):
    """How far a good vehicle may depart from its route."""

    steps: int = 0
    cells: int = 0
    growth: float = 0.0
    """How many more steps early or late it may be, for each step since the start."""

    def along(self, route: Route, step: int) -> Cells:
        """Return the cells of the route that a vehicle may have reached by now."""
        either_way = self.steps + self.growth * step
        return route.cells_between(step - either_way, step + either_way)


class RouteBounds:
    """The rectangles that many laps keep within, to rule out most meetings at once."""

    def __init__(self, routes: Iterable[Route]) -> None:
        self._low, self._high = np.array([_bounds(route) for route in routes]).swapaxes(0, 1)

    def near(self, route: Route, reach: int | NDArray[np.int64]) -> NDArray[np.bool_]:
        """Which may come within reach of that lap. A reach for each is a column."""
        low, high = _bounds(route)
        overlaps = (self._low - reach <= high) & (low <= self._high + reach)
        near: NDArray[np.bool_] = overlaps[:, 0] & overlaps[:, 1]
        return near


def _bounds(route: Route) -> Cells:
    corners = np.array([leg.origin for leg in route.lap])
    return np.array([corners.min(axis=0), corners.max(axis=0)])


def meetings(
    a: Route, b: Route, reach: int, legs_of_b: Iterable[Leg] | None = None
) -> Iterator[int]:
    """Every step, modulo the lcm of their periods, at which two laps are within reach.

    Lap a's step s and lap b's step t fall together exactly when the gcd of the periods divides
    t − s, and the Chinese remainder theorem says when. The search may be kept to some of b's legs.
    """
    gcd = math.gcd(a.period, b.period)
    laps = b.period // gcd
    inverse = pow(a.period // gcd, -1, laps)
    legs = list(b.lap if legs_of_b is None else legs_of_b)
    for leg_a, leg_b in _neighbours(a.lap, legs, reach, gcd):
        for s, t in _together(leg_a, leg_b, reach, gcd):
            yield (s + a.period * ((t - s) // gcd * inverse)) % (a.period * laps)


def _neighbours(
    ours: list[Leg], theirs: list[Leg], reach: int, gcd: int
) -> Iterator[tuple[Leg, Leg]]:
    """The pairs of legs that come within reach somewhere, and are flown together at some time."""
    firsts, lasts = (np.array([leg.steps[end] for leg in theirs]) for end in (0, -1))
    ends = np.array([leg.ends for leg in theirs], dtype=np.int64).reshape(-1, 2, 2)
    low, high = ends.min(axis=1) - reach, ends.max(axis=1) + reach
    for leg in ours:
        # A leg lies along an axis, so one end is the greater in both coordinates.
        near = (low <= max(leg.ends)) & (min(leg.ends) <= high)
        at_once = (lasts - leg.steps[0]) // gcd * gcd >= firsts - leg.steps[-1]
        yield from ((leg, theirs[n]) for n in np.flatnonzero(near[:, 0] & near[:, 1] & at_once))


def _together(a: Leg, b: Leg, reach: int, gcd: int) -> Iterator[tuple[int, int]]:
    """The steps of each at which they are within reach, where those differ by a multiple of gcd."""
    inside = a.steps_inside(b.box(margin=reach))
    s = np.arange(inside.start, inside.stop)
    (x, y), (dx, dy) = a.at(0), b.heading
    # The step at which b's line passes a. From `reach` steps before to as many after, it is near.
    abeam = b.steps.start + (x - b.origin[0]) * dx + (y - b.origin[1]) * dy
    abeams = abeam + s * (a.heading[0] * dx + a.heading[1] * dy)
    first, last = np.maximum(abeams - reach, b.steps.start), np.minimum(abeams + reach, b.steps[-1])
    first += (s - first) % gcd
    for n in np.flatnonzero(first <= last):
        yield from ((inside[n], t) for t in range(first[n], last[n] + 1, gcd))


def _stay(cell: Cell, step: int) -> Leg:
    return Leg(range(step, step + 1), cell, (0, 0))


def _legs(waypoints: Sequence[Cell], step: int) -> Iterator[Leg]:
    """Along x and then along y, to each waypoint in turn."""
    for (x, y), (to_x, to_y) in itertools.pairwise(waypoints):
        for origin, dx, dy in ((x, y), to_x - x, 0), ((to_x, y), 0, to_y - y):
            if length := abs(dx + dy):
                yield Leg(range(step, step + length), origin, (dx // length, dy // length))
                step += length


# MERGED:
# Where a whole team's routes are at a step.

_CELLS_AT_ONCE = 1024  # few enough that no step takes noticeably longer than the rest


class PositionTable:
    """Every agent asks at every step, so all routes are followed at once, and some steps ahead."""

    def __init__(self, routes: Sequence[Route]) -> None:
        self._legs, self._page_steps = _Legs(routes), 1 + _CELLS_AT_ONCE // len(routes)
        self._pages = lru_cache(maxsize=1)(self._page)

    def at(self, step: int) -> Cells:
        """A row for each route."""
        page, line = divmod(step, self._page_steps)
        cells: Cells = self._pages(page)[line]
        return cells

    def _page(self, number: int) -> Cells:
        steps = range(number * self._page_steps, (number + 1) * self._page_steps)
        return self._legs.cells_at(steps)


class _Legs:
    """Of many routes, on one axis of time along which their first laps are laid end to end."""

    def __init__(self, routes: Sequence[Route]) -> None:
        self._lap_starts = np.array([route.lap_start for route in routes])
        self._periods = np.array([route.period for route in routes])
        lengths = self._lap_starts + self._periods
        self._offsets = lengths.cumsum() - lengths
        legs = [
            (offset + leg.steps.start, *leg.origin, *leg.heading)
            for route, offset in zip(routes, self._offsets.tolist(), strict=True)
            for leg in route.legs
        ]
        table = np.array(legs)
        self._firsts, self._origins, self._headings = (
            table[:, 0].copy(),
            table[:, 1:3],
            table[:, 3:],
        )

    def cells_at(self, steps: range) -> Cells:
        """Steps × routes."""
        flown = np.arange(steps.start, steps.stop)[:, np.newaxis]
        in_lap = self._lap_starts + (flown - self._lap_starts) % self._periods
        times = self._offsets + np.minimum(flown, in_lap)
        legs = self._firsts.searchsorted(times, side="right") - 1
        along = (times - self._firsts[legs])[..., np.newaxis]
        cells: Cells = self._origins.take(legs, axis=0) + along * self._headings.take(legs, axis=0)
        return cells
