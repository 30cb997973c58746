"""A team's recorded tracks and readings are read here, and put on the mission's clock.

A reading means nothing unless it is compared with the claims of the same moment, so all the files
share one clock. The `seconds` of a CSV file are on it as they stand, whether they count from 0 or
are Unix time. A telemetry log is on it too if it is Unix time. Otherwise a log has to be placed by
its launch. The mission starts when the earliest track does.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import msgspec

from agentd.common.csv_input import read_csv
from agentd.common.errors import InputError
from agentd.common.geometry import Point
from agentd.common.schema import ConfigError, ConfigSection
from agentd.mavlink.recordings import RecordedTrack, read_track
from agentd.mavlink.source import AutopilotSource
from agentd.mission.limits import AgentId, check_agent
from agentd.mission.model import Mission
from agentd.mission.relative_sensors import TimedReading
from agentd.mission.trajectory import TimedPosition
from radio_emulator.truth.recording import MAX_READINGS, ClockSeconds, RecordingSpec

_EARLIEST_UNIX_SECONDS = 10**9
_SAME_SECONDS = 1e-6
_LEFT_OUT_SHARE = 0.01  # A few readings beyond the mission's ends are usual, and get no warning.


class TeamRecording(NamedTuple):
    """Tracks by agent and readings by observer, with their times from the mission's start."""

    frame: RecordingSpec
    """Where the mission's start and its origin are in the files. Its readings are not used."""
    tracks: dict[int, RecordedTrack]
    readings: dict[int, list[TimedReading]]
    """They are in order of time. Some may be from before the mission, or after it."""
    warnings: list[str]

    def cut_to(self, seconds: float) -> "TeamRecording":
        """Return it with only the readings that fall in a mission of that length."""
        cut = self._keep_until(seconds, "the mission runs")
        if not any(cut.readings.values()):
            span = _span(self.frame.start_seconds, self.frame.start_seconds + seconds)
            problem = f"no reading falls in the mission, which runs {span} on the files' clock"
            raise InputError(f"--readings: {problem}; raise steps, or give the tracks a skip")
        return cut

    def cut_to_tracks(self) -> "TeamRecording":
        """Return it without the readings from before the first track, and after the last."""
        last_seconds = max(track.fixes[-1].seconds for track in self.tracks.values())
        return self._keep_until(last_seconds + _SAME_SECONDS, "the tracks run")

    def _keep_until(self, seconds: float, what_runs: str) -> "TeamRecording":
        within = {
            observer: [each for each in readings if 0 <= each.seconds < seconds]
            for observer, readings in self.readings.items()
        }
        count, kept = (sum(map(len, each.values())) for each in (self.readings, within))
        span = _span(self.frame.start_seconds, self.frame.start_seconds + seconds)
        warnings = list(self.warnings)
        if count - kept > _LEFT_OUT_SHARE * count:
            warnings.append(
                f"left out {count - kept:,} of the {count:,} readings, since {what_runs} only "
                f"{span} on the files' clock"
            )
        return self._replace(readings=within, warnings=warnings)


def read_recording(
    mission: Mission,
    logs: Mapping[int, AutopilotSource],
    readings_path: Path | None,
    frame: RecordingSpec | None = None,
) -> TeamRecording:
    """Read files that share a clock. Give the `frame` of any that have been read before."""
    tracks = {agent: read_track(log, mission.spec.local_frame) for agent, log in logs.items()}
    readings, left_out = _read_readings(readings_path, mission) if readings_path else ({}, {})
    times = [reading.seconds for each in readings.values() for reading in each]
    latest = max(times, default=frame.start_seconds if frame else 0.0)
    starts, guessed = _start_times(tracks, is_unix=latest > _EARLIEST_UNIX_SECONDS)
    for agent, track in tracks.items() if times else ():
        begins, ends = starts[agent], starts[agent] + track.fixes[-1].seconds
        if begins > latest or ends < min(times):
            raise InputError(
                f"{logs[agent].location} runs {_span(begins, ends)}, and {readings_path} "
                f"{_span(min(times), latest)}; give the tracks and the readings their seconds on "
                "one clock"
            )
    frame = frame or RecordingSpec(
        start_seconds=min(starts.values(), default=0.0), origin_metres=_origin(tracks, mission)
    )
    warnings = [
        f"{logs[agent].location} does not have the readings' clock, so its launch is taken to be "
        f"at {round(starts[agent], 1):,.12g} s on that; if it is not, give the track as a CSV file"
        for agent in guessed
    ]
    warnings += [
        f"{logs[agent].location} has a fix only every {interval:.3g} s, so most readings fall in "
        f"gaps, where only a large lie shows; log it faster, or set step_seconds = {interval:.3g}"
        for agent, track in tracks.items()
        if (interval := track.sparse_interval(mission.spec.step_seconds))
    ]
    warnings += [
        f"{readings_path}: left out {count:,} {'reading' if count == 1 else 'readings'} {why}"
        for why, count in left_out.items()
    ]
    return TeamRecording(
        frame,
        {agent: _in_frame(track, starts[agent], frame) for agent, track in tracks.items()},
        {agent: _counted_from(each, frame.start_seconds) for agent, each in readings.items()},
        warnings,
    )


def _start_times(
    tracks: Mapping[int, RecordedTrack], *, is_unix: bool
) -> tuple[dict[int, float], list[int]]:
    """Return when each track begins on the readings' clock, and those for which that is a guess.

    On a clock that is not Unix time, telemetry logs keep their places among themselves.
    """
    stamped = {agent: each.unix_seconds for agent, each in tracks.items() if each.unix_seconds}
    first_launch = 0.0 if is_unix else min(stamped.values(), default=0.0)
    starts = {agent: round(seconds - first_launch, 6) for agent, seconds in stamped.items()}
    guessed = []
    for agent, track in tracks.items():
        starts.setdefault(agent, track.clock_seconds or 0.0)
        if track.clock_seconds is None and not (is_unix and agent in stamped):
            guessed.append(agent)
    return starts, guessed


def _origin(tracks: Mapping[int, RecordedTrack], mission: Mission) -> Point:
    """Return a point near tracks whose frame is the user's own, and has its origin far away.

    A claim has only seven digits, so in a frame such as UTM it would be rounded to half a metre.
    """
    spec = mission.spec
    if not tracks or spec.has_grid or spec.local_frame:
        return 0.0, 0.0
    first = tracks[min(tracks)].fixes[0].position
    if not spec.is_far_off_the_grid(first.in_cells(spec.cell_metres)):
        return 0.0, 0.0
    return round(first.x, -3), round(first.y, -3)


def _in_frame(track: RecordedTrack, start_seconds: float, frame: RecordingSpec) -> RecordedTrack:
    delay, (east, north) = start_seconds - frame.start_seconds, frame.origin_metres
    fixes = [
        TimedPosition(round(seconds + delay, 6), position.moved_by(-east, -north))
        for seconds, position in track.fixes
    ]
    return RecordedTrack(fixes, track.warnings)


def _read_readings(
    path: Path, mission: Mission
) -> tuple[dict[int, list[TimedReading]], Counter[str]]:
    """Return the readings by observer, and how many rows were left out for each reason."""
    sensors = mission.relative_sensors
    if not sensors:
        raise InputError(
            "--readings needs a sensor that gives them; set sensor.model to range, range-bearing "
            "or a relative sensor of your own"
        )
    rows = read_csv(_row_type(mission), path, nan_is_empty=True)
    if len(rows) > MAX_READINGS:
        problem = f"it has more than the limit of {MAX_READINGS:,} readings"
        raise InputError(f"{path}: {problem}; keep fewer in each second, or a shorter time")
    readings = defaultdict(list)
    left_out: Counter[str] = Counter()
    empty: Counter[str] = Counter()
    for row in rows:
        if row.observer not in sensors:
            left_out[f"by agent {row.observer}, which has no relative sensor"] += 1
        elif row.subject == row.observer:
            left_out["of an agent by itself"] += 1
        elif missing := _missing_field(row, mission):
            left_out[f"with no {missing}"] += 1
            empty[missing] += 1
        else:
            reading = TimedReading(row.seconds, row.subject, _values(row, mission))
            readings[row.observer].append(reading)
    if not readings:
        why = f"the column {min(empty)} is missing or empty" if empty else "none can be used"
        example = "" if empty else f", since they are {' or '.join(left_out)}"
        raise InputError(f"{path}: it has {len(rows):,} rows, but {why}{example}")
    return readings, left_out


def _row_type(mission: Mission) -> Any:
    """Return the type of a row, which has a column for each field of any of the team's sensors."""
    sensors = mission.relative_sensors
    names = (name for each in sensors.values() for name in (*each.fields, *each.optional_fields))

    def check(row: Any) -> None:
        check_agent(row.observer, mission.index, ("observer",))
        check_agent(row.subject, mission.index, ("subject",))
        is_whole = row.observer in sensors and not _missing_field(row, mission)
        if is_whole and (error := sensors[row.observer].reading_error(_values(row, mission))):
            raise ConfigError((), error)

    columns = [(column, float | None, None) for column in dict.fromkeys(map(_column_of, names))]
    return msgspec.defstruct(
        "Row",
        [("seconds", ClockSeconds), ("observer", AgentId), ("subject", AgentId), *columns],
        bases=(ConfigSection,),
        namespace={"__post_init__": check},
        frozen=True,
        kw_only=True,
    )


def _column_of(field: str) -> str:
    """Return a field's name as `read_csv` spells a header."""
    return re.sub(r"[\s-]+", "_", field.lower())


def _values(row: Any, mission: Mission) -> dict[str, float]:
    """Return those of a row's numbers that its observer's sensor takes."""
    sensor = mission.relative_sensors[row.observer]
    names = (*sensor.fields, *sensor.optional_fields)
    return {name: value for name in names if (value := getattr(row, _column_of(name))) is not None}


def _missing_field(row: Any, mission: Mission) -> str | None:
    fields = mission.relative_sensors[row.observer].fields
    return next((name for name in fields if getattr(row, _column_of(name)) is None), None)


def _counted_from(readings: list[TimedReading], start_seconds: float) -> list[TimedReading]:
    return [
        TimedReading(round(each.seconds - start_seconds, 6), each.subject, each.values)
        for each in sorted(readings, key=lambda each: (each.seconds, each.subject))
    ]


def _span(first: float, last: float) -> str:
    return f"from {round(first, 1):,.12g} to {round(last, 1):,.12g} s"
