"""The corridor: the space that a vehicle may use while it flies its mission.

A real vehicle keeps to its mission's line, and to no timetable. So the corridor has no times. It
is a graph of segments, one for each way in which a leg can be flown, and a segment's successors
are those that may be flown after it.

Seen from above, a segment is the smallest convex shape that holds a circle at each of its ends,
widened all round by its width. Most circles have no radius, so most segments are a band around a
line. A loiter's circle widens only the two segments that meet in it.

An autopilot may turn for home from anywhere. Those segments are not in the graph: they are made
when they are needed, by `Corridor.returns_through`. All lengths are in metres.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

from agentd.mission.flight_plan import FlightSpec, LegSpec

# A winged vehicle passes a waypoint whether or not it has reached its altitude. It is only held to
# climb or descend by this many metres for each that it flies.
_LEAST_GRADIENT = 0.03
_NO_LENGTH = 0.001


class Waypoint(NamedTuple):
    """Where a vehicle may be as one leg ends and the next begins."""

    x: float
    y: float
    radius: float
    altitude: float | None
    """The altitude that the mission asks for, or None if it is not known."""
    low: float
    high: float
    """The range of altitudes that the vehicle may really have. It is infinite if not known."""


class Offset(NamedTuple):
    """Where a point is, seen from above, in relation to a segment's line and circles."""

    metres: float
    """The distance from them, which is 0 inside a circle."""
    direction: tuple[float, float]
    """A vector, east and north, from the line to the point."""


@dataclass(eq=False, slots=True)
class Segment:
    leg: int | None
    """Its number among the flight's legs. A return or a landing sequence has none."""
    start: Waypoint
    end: Waypoint
    width: float
    height: float
    successors: list["Segment"] = field(default_factory=list)
    is_take_off: bool = False
    """Whether it is a climb from the ground, which is over once it has reached its altitude."""

    @property
    def length(self) -> float:
        """The shortest way from the one circle to the other."""
        return max(0.0, self.distance_to_end(self.start.x, self.start.y) - self.start.radius)

    def distance_to_end(self, x: float, y: float) -> float:
        return max(0.0, math.hypot(self.end.x - x, self.end.y - y) - self.end.radius)

    def offset(self, x: float, y: float) -> Offset:
        start, end = self.start, self.end
        east, north, growth = end.x - start.x, end.y - start.y, end.radius - start.radius
        length = math.hypot(east, north)
        if length < abs(growth) + _NO_LENGTH:  # The larger circle holds the other.
            share = 1.0 if growth > 0 else 0.0
        else:
            along = ((x - start.x) * east + (y - start.y) * north) / length
            across = abs((x - start.x) * north - (y - start.y) * east) / length
            # Of all the circles between the two, the nearest lies a little towards the larger.
            along += across * growth / math.sqrt(length**2 - growth**2)
            share = min(max(0.0, along / length), 1.0)
        direction = x - start.x - share * east, y - start.y - share * north
        return Offset(max(0.0, math.hypot(*direction) - start.radius - share * growth), direction)

    def metres_above(self, z: float | None) -> float:
        """Return how far `z` is above the range of its ends' altitudes, or below it if negative."""
        if z is None:
            return 0.0
        low, high = min(self.start.low, self.end.low), max(self.start.high, self.end.high)
        return z - min(max(low, z), high)

    def turning_points(self, x: float, y: float, target: Waypoint) -> list[tuple[float, float]]:
        """Return the points of its line from which the way to `target` may pass nearest to x, y.

        They are the point abreast of x, y, the point in line with it and the target, and the ends.
        """
        start, end = self.start, self.end
        east, north = end.x - start.x, end.y - start.y
        if math.hypot(east, north) < _NO_LENGTH:
            return [(start.x, start.y)]
        shares = [((x - start.x) * east + (y - start.y) * north) / (east**2 + north**2)]
        # Each end's signed distance from the line through the target and the point, to one scale.
        first, last = (
            (at.x - target.x) * (y - target.y) - (at.y - target.y) * (x - target.x)
            for at in (start, end)
        )
        if first != last:
            shares.append(first / (first - last))
        on_the_line = (min(max(0.0, share), 1.0) for share in (*shares, 0.0, 1.0))
        return [(start.x + share * east, start.y + share * north) for share in on_the_line]


class Corridor:
    def __init__(self, flight: FlightSpec, cell_metres: float, least_width: float = 0.0) -> None:
        self.flight, self._cell_metres = flight, cell_metres
        self.width, self.top_speed = max(flight.width, least_width), flight.top_speed
        self.has_altitudes = flight.has_altitudes
        self._turn_radius = self.width / 2 if flight.has_wings else 0.0
        x, y = (axis * cell_metres for axis in flight.home)
        self.home = self._waypoint(x, y, flight.home_radius_metres, 0.0)

    @cached_property
    def first_segments(self) -> list[Segment]:
        """The segments with which the flight may begin."""
        return self._link(self.flight.legs, self.home, self.flight.repeat_from, is_mission=True)

    @cached_property
    def segments(self) -> list[Segment]:
        """Every segment of the mission."""
        return _all_from(self.first_segments)

    @cached_property
    def altitudes(self) -> tuple[float, float]:
        """The lowest and highest altitudes that the mission gives, with its home's."""
        given = [0.0, *(leg.altitude_metres or 0.0 for leg in self.flight.legs)]
        return min(given), max(given)

    def returns_through(self, x: float, y: float, leaving: Segment) -> Iterator[Segment]:
        """Yield, for each place of return, the way there from `leaving` that is nearest to x, y.

        A return may be flown at any altitude up to the highest of the segment's own, the return
        altitude and that of its destination.
        """
        ceiling = max(leaving.start.high, leaving.end.high, self.flight.return_altitude)
        radius = max(leaving.start.radius, leaving.end.radius) + self._turn_radius
        for destination, landing in self._destinations:
            ways = []
            for point in leaving.turning_points(x, y, destination):
                start = Waypoint(*point, radius, None, -math.inf, ceiling)
                ways.append(
                    Segment(None, start, destination, self.width, self.flight.height, landing)
                )
            yield min(ways, key=lambda way: round(way.offset(x, y).metres, 3))

    def onwards_from(self, x: float, y: float, take_off: Segment) -> Iterator[Segment]:
        """Yield the segments that follow a take-off, now that it is known to have ended at x, y.

        A take-off has a wide circle if its direction or its place is not known beforehand. An
        autopilot flies on along the line from where it ended, or along that from where it began.
        """
        for successor in take_off.successors:
            for east, north in (x, y), take_off.start[:2]:
                start = take_off.end._replace(x=east, y=north, radius=self._turn_radius)
                yield replace(successor, start=start)

    def allows(self, x: float, y: float, margin: float) -> bool:
        """Return whether the vehicle may ever be within `margin` of a point, seen from above."""

        def holds(segment: Segment) -> bool:
            return segment.offset(x, y).metres <= segment.width + margin

        returns = (way for each in self.segments for way in self.returns_through(x, y, each))
        return any(map(holds, self.segments + self._landing_segments)) or any(map(holds, returns))

    def is_a_landing_place(self, x: float, y: float) -> bool:
        """Return whether the mission, a return or a landing sequence can end at this point."""
        segments = self.segments + self._landing_segments
        places = [each.end for each in segments if not each.successors or each.end.altitude == 0]
        places += [destination for destination, _ in self._destinations]
        return any(math.dist(at[:2], (x, y)) <= at.radius + self.width for at in places)

    @cached_property
    def _landing_segments(self) -> list[Segment]:
        return _all_from([segment for _, first in self._destinations for segment in first])

    @cached_property
    def _destinations(self) -> list[tuple[Waypoint, list[Segment]]]:
        """Each place of return, with the segments that may be flown from there."""
        flight = self.flight
        destinations: list[tuple[Waypoint, list[Segment]]] = [(self.home, [])]
        rally_points = [(point,) for point in flight.rally_points or ()]
        for legs in *rally_points, *(each.legs for each in flight.landing_sequences or ()):
            first = self._end_of(legs[0], self.home)
            if flight.has_wings:  # It may still be at the return altitude when it gets there.
                first = first._replace(high=max(first.high, flight.return_altitude))
            destinations.append((first, self._link(legs[1:], first, None, is_mission=False)))
        return destinations

    def _link(
        self, legs: Sequence[LegSpec], start: Waypoint, repeat_from: int | None, is_mission: bool
    ) -> list[Segment]:
        """Make the graph of these legs, and return the segments with which it may begin.

        A leg has several segments if it can begin at several waypoints, as the first leg of a loop
        and a leg that follows an optional one do.
        """
        made: dict[tuple[int, Waypoint], Segment] = {}
        first_segments: list[Segment] = []
        unlinked = [(first_segments, 0, start)]
        while unlinked:
            successors, next_leg, start = unlinked.pop()
            for n in _legs_that_may_be_next(legs, next_leg, repeat_from):
                if (n, start) not in made:
                    end = self._end_of(legs[n], start)
                    width = legs[n].width_metres or self.width
                    height = legs[n].height_metres or self.flight.height
                    made[n, start] = Segment(n if is_mission else None, start, end, width, height)
                    made[n, start].is_take_off = _is_take_off(legs[n], start)
                    unlinked.append((made[n, start].successors, n + 1, end))
                successors.append(made[n, start])
        return first_segments

    def _end_of(self, leg: LegSpec, start: Waypoint) -> Waypoint:
        if leg.to:
            x, y, radius = leg.to[0] * self._cell_metres, leg.to[1] * self._cell_metres, 0.0
        else:
            x, y, radius = start.x, start.y, start.radius
        altitude = start.altitude if leg.altitude_metres is None else leg.altitude_metres
        altitude = None if leg.above_terrain else altitude
        end = self._waypoint(x, y, max(radius, leg.radius_metres), altitude)
        if not self.flight.has_wings or start.altitude is None or _is_take_off(leg, start):
            return end
        change = _LEAST_GRADIENT * math.hypot(x - start.x, y - start.y)
        return end._replace(
            low=min(end.low, start.low + change), high=max(end.high, start.high - change)
        )

    def _waypoint(self, x: float, y: float, radius: float, altitude: float | None) -> Waypoint:
        if altitude is None or not self.has_altitudes:
            return Waypoint(x, y, radius, None, -math.inf, math.inf)
        return Waypoint(x, y, radius, altitude, altitude, altitude)


def _is_take_off(leg: LegSpec, start: Waypoint) -> bool:
    only_climbs = leg.to is None and leg.hold_seconds is None and (leg.altitude_metres or 0) > 0
    return start.altitude == 0 and only_climbs


def _legs_that_may_be_next(
    legs: Sequence[LegSpec], next_leg: int, repeat_from: int | None
) -> list[int]:
    """Return `next_leg` and, for as long as each is optional, the one after it."""
    choices: list[int] = []
    while not choices or legs[choices[-1]].optional:
        n = next_leg if next_leg < len(legs) else repeat_from
        if n is None or n in choices:
            break
        choices.append(n)
        next_leg = n + 1
    return choices


def _all_from(first_segments: list[Segment]) -> list[Segment]:
    found, seen = list(first_segments), set(first_segments)
    for segment in found:
        new = [successor for successor in segment.successors if successor not in seen]
        found.extend(new)
        seen.update(new)
    return found
