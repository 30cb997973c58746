"""Following one vehicle's claims along its corridor, to learn whether it keeps to its mission.

A position alone does not say which leg a vehicle is on, since legs cross and repeat. So the
tracker keeps every segment that the vehicle may be on, as a candidate. For each new claim it:

1. finds every segment that the vehicle could have reached from a candidate, at its top speed, in
   the time since the last claim. That is how it copes with a gap of any length;
2. keeps as candidates those of them that hold the claim;
3. if the vehicle has just left its mission's legs, adds any way home that holds the claim;
4. drops each candidate that has held no claim for longer than the grace period.

When that leaves no candidate, the vehicle is off its mission. Times are in seconds from the start
of the sortie, and lengths are in metres.
"""

import math
from collections import deque
from dataclasses import dataclass

from agentd.basics.cells import Position
from agentd.mission.corridor import Corridor, Segment
from agentd.protocol.claims import Deviation, DeviationKind
from agentd.report import FlightStatus

_FEWEST_CLAIMS_OUTSIDE = 3  # On a slow radio, one bad fix could outlast the grace period.

_GROUND_METRES = 3.0  # A barometer drifts by about this much in a flight.
_WALKING_SPEED = 3.0
_COPTER_GLIDE_RATIO, _WING_GLIDE_RATIO = 1.0, 20.0  # Metres flown for each lost, in a landing.

# A vehicle is holding once it has stayed within so many metres of one point for so many seconds.
# Wings cannot stop, and circle instead, with a radius of 60 to 80 m by the autopilots' defaults.
_HOVERING, _CIRCLING = (4.0, 10.0), (170.0, 60.0)


@dataclass(slots=True)
class _Candidate:
    to_go: float
    """The least distance that can be left to the segment's end. Below 0, it may be past it."""
    misses: int = 0
    """How many claims in a row the segment has not held."""
    first_miss_seconds: float = 0.0


class _Dwell:
    """Measures how long a vehicle has stayed near one point."""

    def __init__(self, radius: float, least_seconds: float) -> None:
        self._radius, self._least_seconds = radius, least_seconds
        self._centre: tuple[float, float, float] | None = None
        self._since = self._seconds = self._arrival_speed = 0.0

    def add(self, seconds: float, position: Position) -> None:
        point = position.x, position.y, position.z or 0.0
        if self._centre is None:
            self._centre, self._since = point, seconds
        elif (metres := math.dist(self._centre, point)) > self._radius:
            self._arrival_speed = metres / (seconds - self._since)
            self._centre, self._since = point, seconds
        self._seconds = seconds - self._since

    @property
    def is_holding(self) -> bool:
        return self._seconds >= self._least_seconds

    def is_slower_than(self, speed: float) -> bool:
        return self._arrival_speed <= speed or self._seconds * speed >= self._radius


class CorridorTracker:
    def __init__(self, corridor: Corridor, grace_seconds: float, step_seconds: float) -> None:
        self.corridor = corridor
        self._grace_seconds, self._step_seconds = grace_seconds, step_seconds
        self.status = FlightStatus.WAITING
        """What the claims show the vehicle to be doing. It is never missing or off mission."""
        self.deviation: Deviation | None = None
        """How the vehicle is off its mission, if it is so at its latest claim."""
        self._candidates: dict[Segment, _Candidate] = {}
        self._holding: list[Segment] = []  # These hold the latest claim.
        self._latest: Position | None = None
        self._latest_seconds = 0.0
        self._left_legs_seconds: float | None = None
        self._descent_start: Position | None = None
        self._hovering, self._circling = _Dwell(*_HOVERING), _Dwell(*_CIRCLING)
        # A mission that is flown very low must not pass for one on the ground.
        flown = [abs(leg.altitude_metres) for leg in corridor.flight.legs if leg.altitude_metres]
        self._ground = min(_GROUND_METRES, min(flown, default=0.0) / 2)
        follows_terrain = any(leg.above_terrain for leg in corridor.flight.legs)
        self._flies_below_home = corridor.altitudes[0] < 0 or follows_terrain

    @property
    def segments(self) -> list[Segment]:
        """The segments that hold the latest claim or, if none does, those that it has left."""
        return self._holding or list(self._candidates)

    def follow(self, seconds: float, position: Position) -> None:
        """Take the vehicle's next claim, which must be later than the one before."""
        if not self.corridor.has_altitudes:
            position = position._replace(z=None)
        if self._latest is None:
            self._begin(position)
        gap_seconds = seconds - self._latest_seconds
        for candidate in self._candidates.values():
            candidate.to_go -= self.corridor.top_speed * gap_seconds
        if gap_seconds > self._grace_seconds:
            self._descent_start = None
        self._hovering.add(seconds, position)
        self._circling.add(seconds, position)

        reachable = self._find_reachable(position)
        holding = self._with_right_altitude(self._beneath(reachable, position), position)
        if any(segment.leg is not None for segment in holding):
            self._left_legs_seconds = None
        elif self._left_legs_seconds is None:
            self._left_legs_seconds = seconds
            holding += self._find_returns(reachable, position, gap_seconds)
        previous = self._latest
        self._holding, self._latest, self._latest_seconds = holding, position, seconds
        self.status = self._find_status(position)
        self._update_candidates(position, gap_seconds)
        if previous and gap_seconds <= self._grace_seconds:
            self._end_take_offs(previous, position)

    def _begin(self, position: Position) -> None:
        """Start at the first leg. A vehicle that is first heard in the air may be on any."""
        is_waiting = self.status == FlightStatus.WAITING and not self._has_launched(position)
        for segment in self.corridor.first_segments:
            self._candidates[segment] = _Candidate(segment.length if is_waiting else -math.inf)

    def _find_reachable(self, position: Position) -> dict[Segment, float]:
        """Return each segment that the vehicle could be on, with its least distance to go."""
        reachable = {segment: each.to_go for segment, each in self._candidates.items()}
        unexplored = deque(reachable)
        while unexplored:
            segment = unexplored.popleft()
            to_go = reachable[segment]
            # A vehicle may cut a corner by as much as the width.
            for successor in segment.successors if to_go <= segment.width else ():
                further = min(to_go, 0.0) + successor.length
                if further < reachable.get(successor, math.inf):
                    reachable[successor] = further
                    unexplored.append(successor)
        return reachable

    @staticmethod
    def _beneath(reachable: dict[Segment, float], position: Position) -> list[Segment]:
        """Return the segments whose reachable part holds the position, seen from above."""
        x, y, _ = position
        return [
            segment
            for segment, to_go in reachable.items()
            if segment.offset(x, y).metres <= segment.width
            and segment.distance_to_end(x, y) >= to_go - 2 * segment.width
        ]

    def _with_right_altitude(self, segments: list[Segment], position: Position) -> list[Segment]:
        """Keep the segments that allow this altitude, or else those beneath which it is landing."""
        level = [each for each in segments if abs(each.metres_above(position.z)) <= each.height]
        if any(segment.leg is not None for segment in level):
            self._descent_start = None
            return level
        higher = [each for each in segments if each.metres_above(position.z) < -each.height]
        if not higher:
            return level
        start = self._descent_start = self._descent_start or position
        flight = self.corridor.flight
        ratio = _WING_GLIDE_RATIO if flight.has_wings else _COPTER_GLIDE_RATIO
        lost = max(0.0, (start.z or 0.0) - (position.z or 0.0))
        glide = self.corridor.width + ratio * (lost + flight.height)
        return level + higher if math.dist(start[:2], position[:2]) <= glide else level

    def _find_returns(
        self, reachable: dict[Segment, float], position: Position, gap_seconds: float
    ) -> list[Segment]:
        """Return the ways home, or to a rally point, that hold a claim that has left the legs."""
        x, y, z = position
        farthest = self.corridor.top_speed * gap_seconds + self.corridor.width
        if self._latest and math.dist(self._latest[:2], (x, y)) > farthest:
            return []
        ways = {}  # All the ways to one place pass through the claim, so one of them is enough.
        for leaving in (segment for segment in reachable if segment.leg is not None):
            for way in self.corridor.returns_through(x, y, leaving):
                metres = way.offset(x, y).metres
                if metres <= way.width and way.metres_above(z) <= way.height:
                    ways[way] = metres
                    to_go = leaving.distance_to_end(way.start.x, way.start.y)
                    self._candidates.setdefault(leaving, _Candidate(to_go))
        return list({way.end: way for way in sorted(ways, key=lambda w: -ways[w])}.values())

    def _update_candidates(self, position: Position, gap_seconds: float) -> None:
        x, y, _ = position
        for segment in self._holding:
            self._candidates[segment] = _Candidate(segment.distance_to_end(x, y))
        is_down = self.status in (FlightStatus.WAITING, FlightStatus.LANDED)
        is_carried = (
            is_down
            and self._is_at_ground_level(position)
            and self._hovering.is_slower_than(_WALKING_SPEED)
        )
        if is_down and self._is_at_home(position):  # It may fly its mission from the start again.
            for segment in self.corridor.first_segments:
                self._candidates[segment] = _Candidate(segment.length)
        # The legs that a returning or grounded vehicle has left stay open, for it to go back to.
        # It makes no progress along them during the step in which it was heard to be elsewhere.
        is_resumable = self._left_legs_seconds is not None and (is_carried or bool(self._holding))
        progress = self.corridor.top_speed * min(gap_seconds, self._step_seconds)
        for segment, candidate in self._candidates.items():
            if is_resumable and segment.leg is not None:
                candidate.to_go, candidate.misses = candidate.to_go + progress, 0
            elif segment not in self._holding:
                if not candidate.misses:
                    candidate.first_miss_seconds = self._latest_seconds
                candidate.misses += 1
        kept = {s: each for s, each in self._candidates.items() if not self._has_expired(each)}
        self.deviation = None if kept else self._describe_deviation(position)
        self._candidates = kept or self._candidates

    def _end_take_offs(self, previous: Position, position: Position) -> None:
        """Drop the circle of a take-off that has just ended, or it would hold all that follows."""
        x, y, z = position
        for segment in self._holding:
            altitude = segment.end.altitude
            if not (segment.is_take_off and segment.end.radius and altitude and z is not None):
                continue
            if (previous.z or 0.0) < altitude <= z and segment.successors:
                for wide in segment, *segment.successors:
                    self._candidates.pop(wide, None)
                for narrow in self.corridor.onwards_from(x, y, segment):
                    self._candidates[narrow] = _Candidate(narrow.distance_to_end(x, y))

    def _has_expired(self, candidate: _Candidate) -> bool:
        seconds = self._latest_seconds - candidate.first_miss_seconds
        return candidate.misses >= _FEWEST_CLAIMS_OUTSIDE and seconds > self._grace_seconds

    def _describe_deviation(self, position: Position) -> Deviation:
        """Describe the position in relation to the nearest of the legs that it could be on."""
        x, y, z = position
        legs = [segment for segment in self._candidates if segment.leg is not None]
        nearest = min(
            legs or self.corridor.segments,
            key=lambda segment: math.hypot(segment.offset(x, y).metres, segment.metres_above(z)),
        )
        offset, above = nearest.offset(x, y), nearest.metres_above(z)
        if offset.metres > nearest.width or nearest not in self._candidates:
            kind, metres = DeviationKind.BESIDE, offset.metres
        elif abs(above) > nearest.height:
            kind, metres = DeviationKind.ABOVE if above > 0 else DeviationKind.BELOW, abs(above)
        else:
            kind = DeviationKind.TOO_FAST
            metres = max(0.0, self._candidates[nearest].to_go - nearest.distance_to_end(x, y))
        seconds = self._latest_seconds - (self._left_legs_seconds or 0.0)
        return Deviation.of(kind, metres, seconds, offset.direction, nearest.leg or 0)

    def _find_status(self, position: Position) -> FlightStatus:
        if self.status == FlightStatus.WAITING and not self._has_launched(position):
            return FlightStatus.WAITING
        if self._has_landed(position):
            return FlightStatus.LANDED
        is_circling = self.corridor.flight.has_wings and self._circling.is_holding
        if self._hovering.is_holding or is_circling:
            return FlightStatus.HOLDING
        if self._left_legs_seconds is None:
            return FlightStatus.ON_MISSION
        # A vehicle that is turning away crosses some way home, and that is no reason to say so.
        is_settled = self._latest_seconds - self._left_legs_seconds > self._grace_seconds
        was_returning = self.status == FlightStatus.RETURNING
        is_returning = was_returning or (is_settled and bool(self._holding))
        return FlightStatus.RETURNING if is_returning else FlightStatus.ON_MISSION

    def _has_launched(self, position: Position) -> bool:
        if position.z is None:
            return not self._is_at_home(position)
        return not self._is_at_ground_level(position)

    def _has_landed(self, position: Position) -> bool:
        is_still = self._hovering.is_holding
        if self._is_at_ground_level(position):
            return is_still or not self._flies_below_home or self.status == FlightStatus.LANDED
        # The ground may be a little higher or lower where the flight ends, or its height unknown.
        x, y, z = position
        has_arrived = any(
            not segment.successors
            and segment.distance_to_end(x, y) <= segment.width
            and not segment.end.altitude
            for segment in self._holding
        )
        return is_still and has_arrived and (z is None or z <= 2 * self._ground)

    def _is_at_ground_level(self, position: Position) -> bool:
        lowest = -self._ground if self._flies_below_home else -math.inf
        return position.z is not None and lowest < position.z < self._ground

    def _is_at_home(self, position: Position) -> bool:
        home = self.corridor.home
        return math.dist(home[:2], position[:2]) <= home.radius + self.corridor.width
