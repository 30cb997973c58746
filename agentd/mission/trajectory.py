"""Where a simulated vehicle is at each moment of a flight.

A copter accelerates, cruises, and brakes to a stop at each waypoint. A winged vehicle keeps its
speed and rounds its corners. No vehicle is judged against this: it only moves simulated ones, and
gives a lying one something to claim. Times are in seconds from the launch, and lengths in metres.
"""

import bisect
import math
from collections.abc import Sequence
from typing import NamedTuple

from agentd.common.geometry import Position
from agentd.mission.flight_plan import FlightSpec, LegSpec

# These are ArduCopter's usual settings, in metres and seconds.
_ACCELERATION, _CLIMB_SPEED, _DESCENT_SPEED = 2.5, 2.5, 1.5
_TURN_SECONDS = (-2, -1, 0, 1, 2)  # A wing's position is the mean of those at these offsets.

_Point = tuple[float, float, float]


class _Move(NamedTuple):
    """A straight move between two points, which may be one and the same."""

    start_seconds: float
    seconds: float
    start: _Point
    end: _Point
    ramp_seconds: float = 0.0
    """How long it takes to reach its speed, and again to stop."""
    circle_metres: float = 0.0
    """The radius of a circle that is flown around the line meanwhile."""

    def share_flown(self, seconds: float) -> float:
        total, ramp = self.seconds, self.ramp_seconds
        if seconds >= total:
            return 1.0
        if seconds < ramp:
            return seconds**2 / (2 * ramp * (total - ramp))
        if seconds > total - ramp:
            return 1 - (total - seconds) ** 2 / (2 * ramp * (total - ramp))
        return (seconds - ramp / 2) / (total - ramp)


class Trajectory:
    def __init__(
        self,
        flight: FlightSpec,
        cell_metres: float,
        start: Position | None = None,
        first_leg: int = 0,
    ) -> None:
        """Fly from home, or from `start` straight to the end of `first_leg` and on from there."""
        self._flight, self._cell_metres = flight, cell_metres
        x, y, z = start or (flight.home[0] * cell_metres, flight.home[1] * cell_metres, 0.0)
        self._has_altitudes = flight.has_altitudes
        self._moves = [_Move(0.0, 0.0, (x, y, z or 0.0), (x, y, z or 0.0))]
        self._add_legs(flight.legs[first_leg:])
        self._lap_start = self._end_of_moves
        if flight.repeat_from is not None:
            self._add_legs(flight.legs[flight.repeat_from :])
        self._lap_seconds = self._end_of_moves - self._lap_start
        self._start_times = [move.start_seconds for move in self._moves]
        self.seconds = self._lap_start if flight.repeat_from is None else math.inf
        """How long the flight takes."""

    def at(self, seconds: float) -> Position:
        """Return the position at a time. It is at its start before then, and at its end after."""
        if self._flight.has_wings:
            points = [self._on_the_line(seconds + offset) for offset in _TURN_SECONDS]
            x, y, z = (sum(axis) / len(points) for axis in zip(*points, strict=True))
        else:
            x, y, z = self._on_the_line(seconds)
        return Position(x, y, z if self._has_altitudes else None)

    def _on_the_line(self, seconds: float) -> _Point:
        seconds = max(0.0, seconds)
        if seconds > self._lap_start and self._lap_seconds:
            seconds = self._lap_start + (seconds - self._lap_start) % self._lap_seconds
        move = self._moves[bisect.bisect(self._start_times, seconds) - 1]
        seconds = min(seconds - move.start_seconds, move.seconds)
        share = move.share_flown(seconds)
        x, y, z = (a + (b - a) * share for a, b in zip(move.start, move.end, strict=True))
        if move.circle_metres:  # It spirals out from the centre, and back to it.
            flown, left = (
                self._flight.speed * seconds,
                self._flight.speed * (move.seconds - seconds),
            )
            radius, angle = min(move.circle_metres, flown / 2, left / 2), flown / move.circle_metres
            x, y = x + radius * math.cos(angle), y + radius * math.sin(angle)
        return x, y, z

    @property
    def _end_of_moves(self) -> float:
        return self._moves[-1].start_seconds + self._moves[-1].seconds

    def _add_legs(self, legs: Sequence[LegSpec]) -> None:
        for leg in legs:
            start = self._moves[-1].end
            x, y = (axis * self._cell_metres for axis in leg.to) if leg.to else start[:2]
            end = x, y, start[2] if leg.altitude_metres is None else leg.altitude_metres
            if end != start:
                seconds, ramp_seconds = self._timing(start, end, leg.speed or self._flight.speed)
                circle = 0.0 if leg.to else leg.radius_metres
                self._moves.append(
                    _Move(self._end_of_moves, seconds, start, end, ramp_seconds, circle)
                )
            if leg.hold_seconds:
                self._moves.append(
                    _Move(self._end_of_moves, leg.hold_seconds, end, end, 0.0, leg.radius_metres)
                )

    def _timing(self, start: _Point, end: _Point, speed: float) -> tuple[float, float]:
        """Return how long a move takes, and how long its acceleration lasts."""
        rise, level_seconds = end[2] - start[2], math.dist(start[:2], end[:2]) / speed
        seconds = max(level_seconds, rise / _CLIMB_SPEED, -rise / _DESCENT_SPEED)
        if self._flight.has_wings:
            return seconds, 0.0
        metres = math.dist(start, end)
        ramp_seconds = metres / seconds / _ACCELERATION
        if ramp_seconds > seconds:  # The move is too short for it to reach its speed.
            seconds = ramp_seconds = math.sqrt(metres / _ACCELERATION)
        return seconds + ramp_seconds, ramp_seconds
