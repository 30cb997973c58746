"""Where a vehicle is at each step, and when two routes meet.

A route is kept as straight legs, never as a list of cells: a lap may be millions of steps long,
and two laps repeat together only after the product of their lengths.
"""

import bisect
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from agentd.cells import Box, Cell


class Leg(NamedTuple):
    """A straight flight along one axis, which is at `origin` at the first of its steps."""

    steps: range
    origin: Cell
    heading: tuple[int, int]

    def at(self, step: int) -> Cell:
        flown = step - self.steps.start
        return self.origin[0] + flown * self.heading[0], self.origin[1] + flown * self.heading[1]

    def box(self, margin: int = 0) -> Box:
        return Box.spanning(self.origin, self.at(self.steps[-1]), margin)

    def steps_inside(self, box: Box) -> range:
        xs, ys = self.box().overlap(box)
        if not (xs and ys):
            return range(0)
        ends = [_distance(self.origin, (xs[end], ys[end])) for end in (0, -1)]
        return self.steps[min(ends) : max(ends) + 1]


class Route:
    """From `start` to the first waypoint, then round all the waypoints for ever."""

    def __init__(self, start: Cell, waypoints: Sequence[Cell]) -> None:
        first = waypoints[0]
        self._lap_start = _distance(start, first)
        hover = Leg(range(self._lap_start, self._lap_start + 1), first, (0, 0))
        self.lap = list(_legs([*waypoints, first], self._lap_start)) or [hover]
        self.period = self.lap[-1].steps.stop - self._lap_start
        self._legs = [*_legs([start, first], 0), *self.lap]

    def at(self, step: int) -> Cell:
        return self.in_lap(step) if step >= self._lap_start else self._leg_at(step).at(step)

    def in_lap(self, step: int) -> Cell:
        """Where the repeating part stands at every step equal to this one modulo the period."""
        step = self._in_first_lap(step)
        return self._leg_at(step).at(step)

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
        return self._lap_start + (step - self._lap_start) % self.period

    def _leg_at(self, step: int) -> Leg:
        return self._legs[bisect.bisect(self._legs, step, key=lambda leg: leg.steps.start) - 1]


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
    for leg_a, leg_b in itertools.product(a.lap, b.lap if legs_of_b is None else legs_of_b):
        for s in leg_a.steps_inside(leg_b.box(margin=reach)):
            near = leg_b.steps_inside(Box.spanning(leg_a.at(s), leg_a.at(s), margin=reach))
            for t in near[(s - near.start) % gcd :: gcd]:
                yield (s + a.period * ((t - s) // gcd * inverse)) % (a.period * laps)


def _legs(waypoints: Sequence[Cell], step: int) -> Iterator[Leg]:
    """Along x and then along y, to each waypoint in turn."""
    for (x, y), (to_x, to_y) in itertools.pairwise(waypoints):
        for origin, dx, dy in ((x, y), to_x - x, 0), ((to_x, y), 0, to_y - y):
            if length := abs(dx + dy):
                yield Leg(range(step, step + length), origin, (dx // length, dy // length))
                step += length


def _distance(a: Cell, b: Cell) -> int:
    return abs(a[0] - b[0]) + abs(a[1] - b[1])
