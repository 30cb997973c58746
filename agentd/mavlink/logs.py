"""Telling the formats of logs apart, and finding the mission that a log's flight was flown on.

This module can be imported without the `mavlink` extra. Only reading a log needs it.
"""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from agentd.common.errors import InputError, explain
from agentd.common.geometry import Place
from agentd.mavlink.autopilot_log import (
    AutopilotKind,
    AutopilotLog,
    Flight,
    MissionRow,
    Transfer,
    VehicleKind,
    choose_flight,
)
from agentd.mavlink.source import AutopilotSource, check_mavlink_support

LogFormat = Literal["tlog", "dataflash", "dataflash text", "ulog"]

MAX_MEGABYTES: dict[LogFormat, int] = {
    "tlog": 128,
    "dataflash": 512,
    "dataflash text": 512,
    "ulog": 512,
}

_HEAD_BYTES = 2**16
_SIGNATURES: dict[LogFormat, re.Pattern[bytes]] = {
    "ulog": re.compile(rb"\AULog\x01\x12\x35"),
    # Two records in a row, each a time and the start of a frame, whose times begin alike.
    "tlog": re.compile(rb"(?s)(\x00[\x00-\x0f].).{5}[\xfd\xfe].{7,279}?\1.{5}[\xfd\xfe]"),
    # The record that describes the format of the records that describe formats.
    "dataflash": re.compile(rb"\xa3\x95\x80\x80\x59FMT"),
    "dataflash text": re.compile(rb"(?m)^FMT, ?\d+, ?\d+, ?\w+,"),
}
_FRAMES_ABOVE_SEA = 0, 5
_VTOL_COMMANDS = 84, 85, 3000  # A vertical take-off, a vertical landing, and a transition.
_ARMING_SECONDS = 5.0  # Home is set at arming, which a log may show this much later.
_ON_THE_GROUND_METRES = 5.0
_SAVE_IT = "save the mission from the ground station as a .plan or .waypoints file, and give that"


@dataclass(frozen=True)
class LoggedMission:
    """The mission that was on a vehicle for one flight of its log."""

    rows: tuple[MissionRow, ...]
    """The items, without ArduPilot's home row. They keep their numbers, which jumps refer to."""
    home: tuple[float, float, float] | None
    """Latitude and longitude in degrees, and metres above the sea."""
    rally_points: tuple[tuple[float, float, float], ...]
    """Latitude and longitude in degrees, and metres above home."""
    vehicle: VehicleKind | None
    autopilot: AutopilotKind | None
    start: tuple[float, float, float]
    """Where the flight's track begins: latitude and longitude in degrees, and metres above home."""
    warnings: tuple[str, ...] = ()


def log_format(path: Path) -> LogFormat | None:
    """Return the format of a log by its content, or None if the file is not a log."""
    try:
        if not path.is_file():
            path.stat()
            raise InputError(f"{path} is not a file; for a serial port, write serial:{path}")
        with path.open("rb") as file:
            head = file.read(_HEAD_BYTES)
    except OSError as error:
        raise InputError(f"cannot read {explain(error)}") from None
    # One kind of log can carry pieces of another, so the signature that comes first decides.
    starts = {
        name: found.start()
        for name, signature in _SIGNATURES.items()
        if (found := signature.search(head))
    }
    return min(starts, key=lambda name: starts[name], default=None)


def is_log(path: Path) -> bool:
    """Return whether the file is a .tlog, a dataflash log or a ULog. An unreadable one is not."""
    try:
        return log_format(path) is not None
    except InputError:
        return False


def checked_format(source: AutopilotSource) -> LogFormat:
    """Return the format of a log that is within its limit, and whose reader is installed."""
    path = Path(source.where)
    if (name := log_format(path)) is None:
        raise InputError(f"{path}: it is no telemetry log, dataflash log or ULog")
    if path.stat().st_size > MAX_MEGABYTES[name] * 2**20:
        raise InputError(f"{path}: the file is larger than the limit of {MAX_MEGABYTES[name]} MB")
    check_mavlink_support()
    return name


def read_log(source: AutopilotSource) -> AutopilotLog:
    """Return what a log of any format holds. It has at least one position."""
    # The readers are imported here, because they need the extra.
    name = checked_format(source)
    if name == "tlog":
        from agentd.mavlink.tlog import TelemetryLog

        return TelemetryLog(source).flight_log()
    if name == "ulog":
        from agentd.mavlink.ulog import read_ulog

        return read_ulog(Path(source.where))
    from agentd.mavlink.dataflash import read_dataflash

    return read_dataflash(Path(source.where), is_text=name == "dataflash text")


def read_logged_mission(log_file: Path | AutopilotSource) -> LoggedMission:
    """Return the mission of the flight that `read_track` takes from the same log.

    A `AutopilotSource` can choose the flight and the vehicle by its options.
    """
    source = (
        log_file if isinstance(log_file, AutopilotSource) else AutopilotSource("log", str(log_file))
    )
    if log_format(Path(source.where)) == "ulog":
        raise InputError(
            f"{source.where}: a PX4 ULog does not hold its mission, but only the items that the "
            f"vehicle began to fly; {_SAVE_IT}"
        )
    log = read_log(source)
    flight, warnings = choose_flight(log, source)
    rows = _mission_rows(log, flight, source)
    if any(
        transfer.is_upload and flight.under_way_seconds < transfer.seconds < flight.end_seconds
        for transfer in log.missions
    ):
        warnings.append(f"{source.where}: the mission was changed in flight; the first is used")
    if not log.has_altitude_frames:
        warnings.append(
            f"{source.where}: this older log does not say what its mission's altitudes are "
            f"measured from, so they are taken to be above home; if they are not, {_SAVE_IT}"
        )
    start = next(sample for sample in log.samples if sample.seconds >= flight.start_seconds)
    home_above_sea = start.metres_above_sea - start.metres_above_home
    home = _home(log, flight)
    is_vtol = log.vehicle == "plane" and any(row.command in _VTOL_COMMANDS for row in rows)
    return LoggedMission(
        rows=rows,
        home=(*home, home_above_sea) if home else None,
        rally_points=_rally_points(log, flight, home_above_sea),
        vehicle="vtol" if is_vtol else log.vehicle,
        autopilot=log.autopilot,
        start=(*start.place, start.metres_above_home),
        warnings=(*log.warnings, *warnings),
    )


def _mission_rows(
    log: AutopilotLog, flight: Flight, source: AutopilotSource
) -> tuple[MissionRow, ...]:
    candidates = _transfers_for(flight, log.missions)
    complete = next((transfer for transfer in candidates if transfer.is_complete), None)
    if complete is None and any(transfer.count for transfer in candidates):
        best = max(candidates, key=lambda transfer: (len(transfer.rows), transfer.count or 0))
        raise InputError(
            f"{source.where}: the log holds only {len(best.rows)} of the {best.count} rows of "
            f"this flight's mission; {_SAVE_IT}"
        )
    first = 1 if log.autopilot == "ardupilot" else 0
    if complete is None or (complete.count or 0) <= first:
        raise InputError(f"{source.where}: the log holds no mission for this flight; {_SAVE_IT}")
    return tuple(complete.rows[seq] for seq in range(first, complete.count or 0))


def _transfers_for(flight: Flight, transfers: list[Transfer]) -> list[Transfer]:
    """Return the transfers that show the list which was on the vehicle, the best evidence first.

    Those are the ones before the flight, back to the last upload, and then the downloads after its
    start, up to the next upload. A list of another length shows a change that the log missed.
    """
    before: list[Transfer] = []
    after: list[Transfer] = []
    for transfer in transfers:
        if transfer.seconds <= flight.under_way_seconds:
            before = [transfer] if transfer.is_upload else [transfer, *before]
        elif transfer.is_upload:
            break
        else:
            after.append(transfer)
    candidates = [transfer for transfer in (*before, *after) if transfer.count is not None]
    return [transfer for transfer in candidates if transfer.count == candidates[0].count]


def _rally_points(
    log: AutopilotLog, flight: Flight, home_above_sea: float
) -> tuple[tuple[float, float, float], ...]:
    """Return the rally points that the log shows. Terrain is taken to be level with home."""
    candidates = _transfers_for(flight, log.rally_points)
    best = max(candidates, key=lambda transfer: len(transfer.rows), default=None)
    points = []
    for row in best.rows.values() if best else ():
        latitude, longitude, metres = row.parameters[4:]
        if row.frame in _FRAMES_ABOVE_SEA:
            metres -= home_above_sea
        points.append((latitude, longitude, metres))
    return tuple(points)


def _home(log: AutopilotLog, flight: Flight) -> Place | None:
    """Return the home that was logged for this flight, or else the place where it was armed."""
    armed_at = flight.armed_at
    earlier, at_launch, in_flight = [], [], []
    for seconds, place in log.homes:
        if seconds < armed_at.seconds - _ARMING_SECONDS:
            earlier.append(place)
        elif seconds <= flight.under_way_seconds:
            at_launch.append(place)
        elif seconds < flight.end_seconds:
            in_flight.append(place)
    if at_launch:
        return at_launch[-1]
    if in_flight:
        return in_flight[0]
    if abs(armed_at.metres_above_home) <= _ON_THE_GROUND_METRES:
        return armed_at.place
    return earlier[-1] if earlier else None
