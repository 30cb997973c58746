"""A ground station's telemetry log: records of an 8-byte time in microseconds, and one frame.

It is read record by record. A stream's parser would take bytes of the times for frames' starts, and
lose some in every hundred.
"""

import bisect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from pymavlink.dialects.v20 import common as mavlink

from agentd.basics.errors import InputError, explain
from agentd.mavlink.source import Source
from agentd.mavlink.telemetry import (
    STALE_SECONDS,
    Component,
    Message,
    Telemetry,
    is_from_an_autopilot,
    too_many,
)
from agentd.mission.geography.earth import Place

MAX_LOG_BYTES = 2**27

_STAMP_BYTES = 8
_RECORD = re.compile(rb"\x00[\x00-\x0f].{6}[\xfd\xfe]", re.DOTALL)  # a time before the year 2112
_WANTED = {
    mavlink.MAVLINK_MSG_ID_HEARTBEAT,
    mavlink.MAVLINK_MSG_ID_SYSTEM_TIME,
    mavlink.MAVLINK_MSG_ID_GPS_RAW_INT,
    mavlink.MAVLINK_MSG_ID_GLOBAL_POSITION_INT,
}


class Logged(NamedTuple):
    seconds: float
    message: Message


class Fix(NamedTuple):
    seconds: float
    place: Place


class TelemetryLog:
    """Its seconds count from the first position, less the source's `skip`."""

    def __init__(self, source: Source) -> None:
        self.source, self.damaged_bytes = source, 0
        logged = list(self._decode(_read(Path(source.where))))
        telemetry = Telemetry(source.system)
        telemetry.followed = self._autopilot(logged)
        fixes = [Fix(at, place) for at, m in logged if (place := telemetry.take(m, at))]
        if not fixes:
            raise InputError(f"{source}: its autopilot never has a position with a 3D fix")
        if (seconds := fixes[-1].seconds - fixes[0].seconds) < source.skip:
            raise InputError(f"{source}: its positions last only {seconds:,.0f} s; skip less")
        zero = fixes[0].seconds + source.skip
        self.fixes = [Fix(at - zero, place) for at, place in fixes]
        self.messages = [Logged(at - zero, message) for at, message in logged]

    @property
    def warnings(self) -> list[str]:
        damage = f"{self.source.where}: {self.damaged_bytes:,} bytes are damaged or cut short"
        return [f"{damage}; the rest is replayed"] if self.damaged_bytes else []

    @property
    def seconds(self) -> float:
        """Until its last position has expired."""
        return self.fixes[-1].seconds + STALE_SECONDS

    def place(self, seconds: float) -> Place | None:
        count = bisect.bisect(self.fixes, seconds, key=lambda fix: fix.seconds)
        is_fresh = count and seconds - self.fixes[count - 1].seconds <= STALE_SECONDS
        return self.fixes[count - 1].place if is_fresh else None

    def _autopilot(self, logged: list[Logged]) -> Component:
        source = self.source
        heard = [Component.of(m) for _, m in reversed(logged) if is_from_an_autopilot(m)]
        systems = {autopilot.system: autopilot for autopilot in heard}
        if not systems:
            problem = "no autopilot's heartbeat is in it" if logged else "it is no telemetry log"
            raise InputError(f"{source}: {problem}; give a ground station's .tlog")
        if source.system is None and len(systems) > 1:
            raise too_many(source, systems)
        if (system := source.system or min(systems)) not in systems:
            raise InputError(f"{source}: its autopilots' system ids are {sorted(systems)}")
        return systems[system]

    def _decode(self, data: bytes) -> Iterator[Logged]:
        """Time never goes back here, though the clock that stamped the records may have."""
        link, seconds, latest = mavlink.MAVLink(None), 0.0, None
        for stamp, frame in self._records(data):
            is_version_one = frame[0] == mavlink.PROTOCOL_MARKER_V1
            if (frame[5] if is_version_one else int.from_bytes(frame[7:10], "little")) in _WANTED:
                try:
                    message = link.decode(bytearray(frame))
                except mavlink.MAVError:
                    self.damaged_bytes += _STAMP_BYTES + len(frame)
                    continue
                seconds += 0 if latest is None else max(0, stamp - latest) / 1e6
                latest = stamp
                yield Logged(seconds, message)

    def _records(self, data: bytes) -> Iterator[tuple[int, bytes]]:
        """A frame of another dialect has no checksum for us, so the next record vouches for it."""
        start, stamps = 0, list[int]()
        while start < len(data):
            end = _end_of_record(data, start) if _RECORD.match(data, start) else len(data) + 1
            is_last = 0 <= len(data) - end <= _STAMP_BYTES
            if not (is_last or _RECORD.match(data, end)):
                found = _RECORD.search(data, start + 1)
                self.damaged_bytes += (end := found.start() if found else len(data)) - start
            else:
                # The middle one of three, so that one damaged time does not move all that follow.
                own, later = _stamp(data, start), _stamp(data, start if is_last else end)
                stamps = [stamps[1] if stamps else own, own, later]
                yield sorted(stamps)[1], data[start + _STAMP_BYTES : end]
            start = end


def _stamp(data: bytes, start: int) -> int:
    return int.from_bytes(data[start : start + _STAMP_BYTES])


def _end_of_record(data: bytes, start: int) -> int:
    start += _STAMP_BYTES
    marker, length, flags = data[start : start + 3].ljust(3, b"\0")
    if marker == mavlink.PROTOCOL_MARKER_V1:
        return start + 8 + length
    return start + 12 + length + (13 if flags & mavlink.MAVLINK_IFLAG_SIGNED else 0)


def _read(path: Path) -> bytes:
    try:
        if not path.is_file():
            path.stat()
            raise InputError(f"{path} is not a file; for a serial port, write serial:{path}")
        if path.stat().st_size > MAX_LOG_BYTES:
            raise InputError(f"{path}: the file is larger than the limit of 128 MB")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {explain(error)}") from None
