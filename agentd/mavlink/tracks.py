"""A recorded flight as positions over time, from an autopilot's log or from a CSV file.

This module can be imported, and a CSV track read, without the `mavlink` extra.
"""

import bisect
import math
import re
from collections.abc import Iterable
from itertools import pairwise
from pathlib import Path
from typing import Annotated, NamedTuple

from msgspec import Meta

from agentd.common.csv_input import read_csv
from agentd.common.documents import read_text
from agentd.common.errors import InputError
from agentd.common.geometry import Latitude, LocalFrame, Longitude, Position
from agentd.common.schema import ConfigSection
from agentd.mavlink.autopilot_log import STALE_SECONDS, choose_flight, is_a_place, skipped_to
from agentd.mavlink.logs import log_format, read_log
from agentd.mavlink.source import AutopilotSource

_GAP_INTERVALS = 2.5  # One missing position is not a gap, and two in a row are.
_REPEAT_METRES = 10.0  # Rows that share a rounded time may be this far apart without a warning.
_HEADER_LINES = 21  # A title may come before the header.
_COLUMNS = {"seconds", "lat", "lon", "rel_alt", "x", "y", "z"}
_COLUMNS_HINT = (
    "a CSV track has the columns seconds,lat,lon,rel_alt (metres above home) or seconds,x,y,z"
)
_NO_TRACK = "it is no telemetry log, dataflash log, ULog or CSV track"

_Seconds = Annotated[float, Meta(ge=-(10**10), le=10**10)]
_Metres = Annotated[float, Meta(ge=-(10**7), le=10**7)]


class Fix(NamedTuple):
    """A recorded position, at a time in seconds from the start of its track."""

    seconds: float
    position: Position


class Track:
    """Where a vehicle was over time. `fixes` is in the order of time, and is not empty."""

    def __init__(self, fixes: list[Fix], warnings: Iterable[str] = ()) -> None:
        self.fixes, self.warnings = fixes, list(warnings)
        # The upper quartile, because positions often come in bursts.
        intervals = sorted(b.seconds - a.seconds for a, b in pairwise(fixes))
        usual_seconds = intervals[(len(intervals) - 1) * 3 // 4] if intervals else 0.0
        self._gap_seconds = max(STALE_SECONDS, _GAP_INTERVALS * usual_seconds)

    @property
    def seconds(self) -> float:
        """The time at which the last position has expired."""
        return self.fixes[-1].seconds + STALE_SECONDS

    def position(self, seconds: float) -> Position | None:
        """Return the position at that time, on the straight line between the fixes around it.

        In a gap, and after the end, the last fix stays good for 3 s. Then there is no position.
        """
        count = bisect.bisect(self.fixes, seconds, key=lambda fix: fix.seconds)
        if count == 0:
            return None
        last = self.fixes[count - 1]
        if count < len(self.fixes):
            interval = self.fixes[count].seconds - last.seconds
            if interval <= self._gap_seconds:
                share = (seconds - last.seconds) / interval
                return _between(last.position, self.fixes[count].position, share)
        return last.position if seconds - last.seconds <= STALE_SECONDS else None


def read_track(source: AutopilotSource, earth: LocalFrame | None) -> Track:
    """Return the track in a .tlog, a dataflash log, a ULog or a CSV file, known by its content.

    `earth` places degrees in the scenario's frame. A CSV of x, y and z does not need it.
    """
    path = Path(source.where)
    if log_format(path) is None:
        return _read_csv_track(source, earth)
    log = read_log(source)
    flight, warnings = choose_flight(log, source)
    earth = _required(earth, path)
    samples = [sample for sample in log.samples if sample.seconds <= flight.end_seconds]
    first = bisect.bisect(samples, flight.start_seconds, key=lambda sample: sample.seconds) - 1
    fixes = [
        Fix(seconds - flight.start_seconds, earth.position(place, metres_above_home))
        for seconds, place, metres_above_home, _ in samples[first:]
    ]
    return Track(fixes, [*log.warnings, *warnings])


def _between(a: Position, b: Position, share: float) -> Position:
    z = a.z if a.z is None or b.z is None else a.z + (b.z - a.z) * share
    return Position(a.x + (b.x - a.x) * share, a.y + (b.y - a.y) * share, z)


def _required(earth: LocalFrame | None, path: Path) -> LocalFrame:
    if earth is None:
        raise InputError(
            f"{path} gives positions in degrees, so the scenario must say where its grid is; "
            "add world.origin"
        )
    return earth


class _RowInDegrees(ConfigSection, frozen=True, kw_only=True):
    seconds: _Seconds
    lat: Latitude | None = None
    lon: Longitude | None = None
    rel_alt: _Metres | None = None


class _RowInMetres(ConfigSection, frozen=True, kw_only=True):
    seconds: _Seconds
    x: _Metres | None = None
    y: _Metres | None = None
    z: _Metres | None = None


def _read_csv_track(source: AutopilotSource, earth: LocalFrame | None) -> Track:
    """Return a CSV track, which starts at its earliest row. A row with no position is left out."""
    path = Path(source.where)
    columns = _header_words(path)
    has_degrees = earth is not None and {"lat", "lon", "rel_alt"} <= columns
    if {"x", "y"} <= columns and not has_degrees:
        rows = _rows_in_metres(path)
    else:
        rows = _rows_in_degrees(path, earth)
    positions: dict[float, Position] = {}
    repeats = 0
    for seconds, position in rows:
        earlier = positions.setdefault(seconds, position)
        if math.dist(earlier[:2], position[:2]) > _REPEAT_METRES:
            repeats += 1
    warnings = []
    if repeats:
        warnings.append(
            f"{path}: {repeats:,} of its rows give another position for an earlier row's time; "
            "the first is used, so see that the file is of one vehicle"
        )
    times = sorted(positions)
    zero = skipped_to(times[0], times[-1], source)
    first = bisect.bisect(times, zero) - 1
    return Track([Fix(seconds - zero, positions[seconds]) for seconds in times[first:]], warnings)


def _header_words(path: Path) -> set[str]:
    """Return the words of the first line that names two of a track's columns."""
    if path.stat().st_size == 0:
        raise InputError(f"{path}: the file is empty")
    try:
        text = read_text(path)
    except InputError as error:
        raise InputError(f"{error}; as it stands, {_NO_TRACK}") from None
    for line in text.lower().split("\n", _HEADER_LINES)[:_HEADER_LINES]:
        words = set(re.findall(r"\w+", line))
        if len(words & _COLUMNS) > 1:
            return words
    raise InputError(f"{path}: {_NO_TRACK}; {_COLUMNS_HINT}")


def _rows_in_degrees(path: Path, earth: LocalFrame | None) -> list[tuple[float, Position]]:
    rows = read_csv(_RowInDegrees, path, nan_is_empty=True)
    _check_columns(path, rows, "lat", "lon", "rel_alt")
    earth = _required(earth, path)
    positions = [
        (row.seconds, earth.position((row.lat, row.lon), row.rel_alt))
        for row in rows
        if row.lat is not None and row.lon is not None and is_a_place((row.lat, row.lon))
    ]
    if not positions:
        raise InputError(f"{path}: no row has a position; a lat and lon of 0, 0 mean no GPS fix")
    return positions


def _rows_in_metres(path: Path) -> list[tuple[float, Position]]:
    rows = read_csv(_RowInMetres, path, nan_is_empty=True)
    _check_columns(path, rows, "x", "y", "z")
    positions = [
        (row.seconds, Position(row.x, row.y, row.z))
        for row in rows
        if row.x is not None and row.y is not None
    ]
    if not positions:
        raise InputError(f"{path}: no row has both x and y; fill them in")
    return positions


def _check_columns(path: Path, rows: list[_RowInDegrees] | list[_RowInMetres], *names: str) -> None:
    for name in names:
        if all(getattr(row, name) is None for row in rows):
            raise InputError(f"{path}: the column {name} is missing or empty; {_COLUMNS_HINT}")
