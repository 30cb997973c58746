"""What an autopilot's log holds, whatever its format, and the flights that are in it.

A log often begins long before the launch, and may hold several flights. A flight is a period in
which the vehicle is armed and leaves the ground. It starts just before the vehicle goes into its
mission or, if it never does, just before lift-off. It ends when the vehicle is disarmed. A change
of mode never ends it, because that is how a hijack looks.
"""

import bisect
import math
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

from agentd.common.errors import InputError
from agentd.common.geometry import Place
from agentd.mavlink.source import AutopilotSource

STALE_SECONDS = 3.0
"""How long a position stays good. A radio talks on after its vehicle has died."""

FRAME_ABOVE_SEA, FRAME_ABOVE_HOME, FRAME_ABOVE_TERRAIN = 0, 3, 10
"""Values of MAVLink's MAV_FRAME."""

_RALLY_POINT_COMMAND = 5100
_NO_FIX_DEGREES = 0.01  # Before a fix, ArduPilot gives 0, 0 or something just beside it.
_METRES_PER_DEGREE = 111_200
_LONE_SAMPLE_SECONDS = 60.0

# On the ground a barometer and a GPS drift by metres, but slowly. So a vehicle is flying if it has
# climbed or travelled this far within the window, or is higher above home than any drift.
_WINDOW_SECONDS = 10.0
_CLIMB_METRES = 2.0
_TRAVEL_METRES = 10.0
_AIRBORNE_METRES = 10.0

VehicleKind = Literal["copter", "plane", "vtol"]
AutopilotKind = Literal["ardupilot", "px4"]


class Sample(NamedTuple):
    """One position from the vehicle's navigation, at a time on the log's own clock."""

    seconds: float
    place: Place
    metres_above_home: float
    metres_above_sea: float


class MissionRow(NamedTuple):
    """One mission item, as MAVLink defines it."""

    seq: int
    frame: int
    command: int
    parameters: tuple[float, ...]
    """All seven. In a global frame the last three are latitude, longitude (degrees) and metres."""
    autocontinue: bool


@dataclass
class Transfer:
    """One occasion on which a list of mission items or rally points was written to the log."""

    seconds: float
    count: int | None
    """How many rows the whole list has, or None if the log does not say."""
    is_upload: bool
    """Whether it replaced the vehicle's list. A download only shows what was there already."""
    rows: dict[int, MissionRow] = field(default_factory=dict)

    @property
    def is_complete(self) -> bool:
        return self.count is not None and all(seq in self.rows for seq in range(self.count))


@dataclass
class AutopilotLog:
    """The parts of a log that Skyjury uses. Each list is in the order of time, in seconds."""

    samples: list[Sample] = field(default_factory=list)
    armed: list[tuple[float, bool]] = field(default_factory=list)
    """Whether the vehicle is armed, from each time on."""
    in_mission: list[tuple[float, bool]] = field(default_factory=list)
    """Whether it is in the automatic mode that flies its mission, from each time on."""
    homes: list[tuple[float, Place]] = field(default_factory=list)
    missions: list[Transfer] = field(default_factory=list)
    rally_points: list[Transfer] = field(default_factory=list)
    vehicle: VehicleKind | None = None
    autopilot: AutopilotKind | None = None
    has_altitude_frames: bool = True
    """False if the log does not say what its mission's altitudes are measured from."""
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Flight:
    """One flight of a log. Its times are seconds on the log's clock."""

    armed_at: Sample
    """The first position after the vehicle was armed, or the log's first."""
    start_seconds: float
    under_way_seconds: float
    """When it is first seen to be flying, and in its mission if it goes into one."""
    end_seconds: float
    has_mission: bool


def is_a_place(place: Place) -> bool:
    """Return whether these degrees are on the earth, and are not a stand-in for "no fix"."""
    latitude, longitude = abs(place[0]), abs(place[1])
    return latitude <= 90 and longitude <= 180 and max(latitude, longitude) >= _NO_FIX_DEGREES


def metres_apart(a: Place, b: Place) -> float:
    """Return roughly the distance over the ground between two places that are near each other."""
    east_degrees = ((a[1] - b[1] + 180) % 360 - 180) * math.cos(math.radians(a[0]))
    return math.hypot(a[0] - b[0], east_degrees) * _METRES_PER_DEGREE


def ardupilot_rally_point(seq: int, place: Place, metres: float, flags: int) -> MissionRow:
    """Return a rally point as a mission item. ArduPilot keeps its altitude's frame in `flags`."""
    has_frame, frame_number = flags & 0b100, flags >> 3 & 0b11
    frame = FRAME_ABOVE_HOME
    if has_frame:
        frame = {0: FRAME_ABOVE_SEA, 3: FRAME_ABOVE_TERRAIN}.get(frame_number, FRAME_ABOVE_HOME)
    return MissionRow(seq, frame, _RALLY_POINT_COMMAND, (0.0, 0.0, 0.0, 0.0, *place, metres), True)


def usable_samples(samples: list[Sample]) -> list[Sample]:
    """Return the samples of a log that has no checksums, without those that cannot be right."""
    possible = [
        sample
        for sample in samples
        if is_a_place(sample.place)
        and math.isfinite(sample.seconds + sample.metres_above_home + sample.metres_above_sea)
    ]
    kept: list[Sample] = []
    for index, sample in enumerate(possible):
        # A damaged time that is too late would otherwise hide every sample after it.
        following = possible[index + 1 : index + 3]
        is_too_late = following and all(later.seconds < sample.seconds for later in following)
        if not is_too_late and (not kept or sample.seconds > kept[-1].seconds):
            kept.append(sample)
    # The first and last times have a neighbour on one side only, so they must be near it.
    if len(kept) > 2 and kept[-1].seconds - kept[-2].seconds > _LONE_SAMPLE_SECONDS:
        del kept[-1]
    if len(kept) > 2 and kept[1].seconds - kept[0].seconds > _LONE_SAMPLE_SECONDS:
        del kept[0]
    return kept


def skipped_to(first_seconds: float, last_seconds: float, source: AutopilotSource) -> float:
    """Return the time that the source's `skip` leads to, given the first and last positions'."""
    skip, lasts = source.skip or 0.0, last_seconds - first_seconds
    if skip > lasts:
        raise InputError(f"{source}: its positions last only {lasts:,.0f} s; skip less")
    return min(first_seconds + skip, last_seconds)


def find_flights(log: AutopilotLog) -> list[Flight]:
    """Return the log's flights in order. It has none if it never shows an armed vehicle flying."""
    times = [sample.seconds for sample in log.samples]
    flights, end = [], 0
    for armed_seconds, disarmed_seconds in _armed_periods(log):
        begin = max(end, bisect.bisect_left(times, armed_seconds))
        end = bisect.bisect_right(times, disarmed_seconds)
        if flight := _flight_in(log.samples[begin:end], log):
            flights.append(flight)
    return flights


def choose_flight(log: AutopilotLog, source: AutopilotSource) -> tuple[Flight, list[str]]:
    """Return the flight that the source means, and a warning if the log holds others.

    With `skip`, that is the flight which is under way then or comes next, and it starts then.
    Without, it is the first that goes into a mission, or else the first. Where no flight can be
    found, the rest of the log is taken for one.
    """
    flights, first, last = find_flights(log), log.samples[0], log.samples[-1]
    start_seconds = skipped_to(first.seconds, last.seconds, source)
    rest = Flight(first, start_seconds, start_seconds, last.seconds, has_mission=False)
    if source.skip is None:
        chosen = next((flight for flight in flights if flight.has_mission), [*flights, rest][0])
        start_seconds = chosen.start_seconds
    else:
        chosen = next((flight for flight in flights if flight.end_seconds > start_seconds), rest)
    warnings = []
    if len(flights) > 1:
        listed = (_describe(flight, first.seconds, flight is chosen) for flight in flights)
        warnings.append(
            f"{source.where} holds {len(flights)} flights; choose one with skip, as in "
            f"{source.where},skip=SECONDS: {'; '.join(listed)}"
        )
    under_way_seconds = max(start_seconds, chosen.under_way_seconds)
    chosen = replace(chosen, start_seconds=start_seconds, under_way_seconds=under_way_seconds)
    return chosen, warnings


def _describe(flight: Flight, first_seconds: float, is_chosen: bool) -> str:
    skip = math.ceil((flight.start_seconds - first_seconds) * 10) / 10
    kind = "in a mission" if flight.has_mission else "with no mission"
    text = f"skip={skip:.1f} for {flight.end_seconds - flight.start_seconds:.0f} s {kind}"
    return f"{text} (this one is used)" if is_chosen else text


def _armed_periods(log: AutopilotLog) -> list[tuple[float, float]]:
    """Return the times of each arming and of the disarming that follows it."""
    periods, since = [], None
    for seconds, is_armed in [*log.armed, (math.inf, False)]:
        if is_armed and since is None:
            since = seconds
        elif not is_armed and since is not None:
            periods.append((since, seconds))
            since = None
    return periods


def _flight_in(samples: list[Sample], log: AutopilotLog) -> Flight | None:
    """Return the flight in the samples of one armed period, or None if the vehicle stays down."""
    times = [sample.seconds for sample in samples]
    mode_times = [seconds for seconds, _ in log.in_mission]

    def window_start(index: int) -> int:
        return bisect.bisect_left(times, times[index] - _WINDOW_SECONDS)

    def is_in_mission(index: int) -> bool:
        changes = bisect.bisect_left(mode_times, times[index])
        return changes > 0 and log.in_mission[changes - 1][1]

    flying = [n for n, now in enumerate(samples) if _is_flying(samples[window_start(n)], now)]
    if not flying:
        return None
    flying_in_mission = next((index for index in flying if is_in_mission(index)), None)
    under_way = flying[0] if flying_in_mission is None else flying_in_mission
    start = earliest = window_start(under_way)
    if flying_in_mission is not None:
        before_mission = (n for n in range(earliest, under_way) if not is_in_mission(n))
        start = max(before_mission, default=earliest)
    has_mission = flying_in_mission is not None
    return Flight(samples[0], times[start], times[under_way], times[-1], has_mission)


def _is_flying(earlier: Sample, now: Sample) -> bool:
    return (
        now.metres_above_home >= _AIRBORNE_METRES
        or now.metres_above_home - earlier.metres_above_home >= _CLIMB_METRES
        or metres_apart(earlier.place, now.place) >= _TRAVEL_METRES
    )
