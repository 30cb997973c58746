"""The legs that a vehicle flies, on the earth and before there is a grid, and their shapes."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from difflib import SequenceMatcher
from functools import cache

import numpy as np

from agentd.common.geometry import LocalFrame, Place, Point
from agentd.mission.flight_plan import MAX_OPTIONAL_LEGS, Airframe
from skyjury.importer.items import MissionFile

SAME_PLACE_METRES = 1.0

# These are ArduCopter's defaults, in metres a second and metres a second squared.
_CLIMB, _DESCENT, _ACCELERATION = 2.5, 1.5, 2.5
_SPLINE_FACTOR = 4  # ArduCopter shortens tangents that add up to more than this many chords
_SPLINE_SAMPLES = 41
_MOST_LEGS_MERGED = 2000

_Vector = tuple[float, ...]
"""Metres east, north and up."""


@dataclass(frozen=True, kw_only=True)
class Leg:
    """A `LegSpec` whose end is a latitude and a longitude. Lengths are in metres."""

    to: Place | None = None
    altitude: float
    above_terrain: bool = False
    speed: float
    hold_seconds: float = 0.0
    radius: float = 0.0
    optional: bool = False
    is_spline: bool = False
    bulge_aside: float = 0.0
    bulge_vertical: float = 0.0
    """These two are how far a spline leaves the straight leg and the range of its altitudes."""


@dataclass
class Course:
    """Legs that are flown once, and then a lap that is flown for ever, if there is one."""

    once: list[Leg]
    lap: list[Leg]

    @property
    def legs(self) -> list[Leg]:
        return self.once + self.lap


@dataclass
class Itinerary:
    """Everywhere that one vehicle's mission may take it, and what its user should be told."""

    file: MissionFile
    airframe: Airframe
    home: Place
    home_radius: float = 0.0
    course: Course = field(default_factory=lambda: Course([], []))
    ends_loitering: bool = False
    rally_points: list[Leg] = field(default_factory=list)
    landing_sequences: list[list[Leg]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def all_legs(self) -> list[Leg]:
        return self.course.legs + self.rally_points + self.landing_legs

    @property
    def landing_legs(self) -> list[Leg]:
        return [leg for sequence in self.landing_sequences for leg in sequence]

    def places(self) -> list[Place]:
        """Return each place that it names, once, beginning with home."""
        return list(dict.fromkeys([self.home, *(leg.to for leg in self.all_legs if leg.to)]))

    def durations(self) -> tuple[float, float]:
        """Estimate the seconds that all its legs take, and the seconds of each further lap."""
        legs = self.course.legs + self.course.lap
        seconds = []
        hops = itertools.pairwise(_ends(self.home, legs))
        for leg, (start, end) in zip(legs, hops, strict=True):
            metres, rise = math.dist(start[:2], end[:2]), end[2] - start[2]
            level = metres / leg.speed
            if self.airframe == "copter":  # it speeds up and stops again on each leg
                level += min(leg.speed / _ACCELERATION, 2 * math.sqrt(metres / _ACCELERATION))
            seconds.append(max(level, rise / _CLIMB, -rise / _DESCENT) + leg.hold_seconds)
        count = len(self.course.legs)
        return sum(seconds[:count]), sum(seconds[count:])

    def warn(self, problem: str) -> None:
        warning = f"{self.file.path}: {problem}"
        if warning not in self.warnings:
            self.warnings.append(warning)


def metres_between(first: Place, second: Place) -> float:
    return math.hypot(*LocalFrame(first).point(second))


def _ends(home: Place, legs: Iterable[Leg]) -> Iterator[_Vector]:
    """Yield home, and then the end of each leg."""
    point_of: Callable[[Place], Point] = cache(LocalFrame(home).point)
    point = 0.0, 0.0
    yield *point, 0.0
    for leg in legs:
        if leg.to:
            point = point_of(leg.to)
        yield *point, leg.altitude


def with_spline_bulges(course: Course, home: Place) -> Course:
    """Return the course, with each spline's largest distances from its straight leg filled in.

    ArduCopter flies a spline as a cubic Hermite curve. Its tangent at a waypoint is the straight
    leg on the other side of that waypoint or, between two splines, the vector from the waypoint
    before to the one after. Where the vehicle stops, the tangent is zero.
    """
    legs = course.legs
    if not any(leg.is_spline for leg in legs):
        return course
    # A lap's first leg has another leg before it on the second lap, so follow the lap round again.
    lap = range(len(course.once), len(legs))
    order = [*range(len(legs)), *lap, *lap[:1]]
    flown = [legs[n] for n in order]
    ends = np.array(list(_ends(home, flown)))
    for n, leg in enumerate(flown):
        if not leg.is_spline:
            continue
        leaving = arriving = np.zeros(3)
        if n > 0 and not flown[n - 1].hold_seconds:
            leaving = ends[n + 1 if flown[n - 1].is_spline else n] - ends[n - 1]
        if n + 1 < len(flown) and not leg.hold_seconds:
            arriving = ends[n + 2] - ends[n if flown[n + 1].is_spline else n + 1]
        aside, vertical = _bulge(tuple(ends[n + 1] - ends[n]), tuple(leaving), tuple(arriving))
        known = legs[order[n]]
        legs[order[n]] = replace(
            known,
            bulge_aside=max(known.bulge_aside, aside),
            bulge_vertical=max(known.bulge_vertical, vertical),
        )
    return Course(legs[: lap.start], legs[lap.start :])


@cache
def _bulge(chord: _Vector, leaving: _Vector, arriving: _Vector) -> tuple[float, float]:
    """Return how far a spline strays from its chord, aside and vertically, in whole metres.

    A pause can stop the vehicle at either end, so the curves with a zero tangent count too.
    """
    t = np.linspace(0, 1, _SPLINE_SAMPLES)[:, np.newaxis]
    end, stop = np.array(chord), np.zeros(3)
    longest = _SPLINE_FACTOR * math.hypot(*chord)
    curves = []
    for first, last in itertools.product((np.array(leaving), stop), (np.array(arriving), stop)):
        length = math.hypot(*first) + math.hypot(*last)
        scale = longest / length if length > longest else 1.0
        tangents = (t**3 - 2 * t**2 + t) * first + (t**3 - t**2) * last
        curves.append((3 * t**2 - 2 * t**3) * end + scale * tangents)
    points = np.concatenate(curves)
    along = points[:, :2] @ end[:2] / max(end[:2] @ end[:2], 1e-9)
    aside = np.linalg.norm(points[:, :2] - np.outer(along.clip(0, 1), end[:2]), axis=1)
    vertical = np.abs(points[:, 2] - points[:, 2].clip(min(0, end[2]), max(0, end[2])))
    return float(round(aside.max())), float(round(vertical.max()))


def merged(first: Course, second: Course) -> Course | None:
    """Return a course that allows both, by making optional the legs that only one of them has.

    Return None if they differ too much for that.
    """
    if first == second:
        return first
    if max(len(first.legs), len(second.legs)) > _MOST_LEGS_MERGED:
        return None
    # A vehicle may stop anywhere, so a course that ends needs no way round the other's lap.
    lap = _merged_legs(first.lap or second.lap, second.lap or first.lap)
    both = Course(_merged_legs(first.once, second.once), lap)
    return both if has_few_optional_legs(both) else None


def has_few_optional_legs(course: Course) -> bool:
    """Return whether the course keeps to the limit on optional legs in a row."""
    if course.lap and all(leg.optional for leg in course.lap):
        return False
    runs = itertools.groupby(course.legs + course.lap, key=lambda leg: leg.optional)
    return all(len(list(run)) <= MAX_OPTIONAL_LEGS for optional, run in runs if optional)


def _merged_legs(first: Sequence[Leg], second: Sequence[Leg]) -> list[Leg]:
    legs: list[Leg] = []
    for change, a, b, c, d in SequenceMatcher(None, first, second, autojunk=False).get_opcodes():
        if change == "equal":
            legs += first[a:b]
        else:
            legs += [replace(leg, optional=True) for leg in (*first[a:b], *second[c:d])]
    return legs
