"""What one autopilot says of its position and the time. No I/O, and no clock of its own."""

import math
from collections import deque
from collections.abc import Iterable
from typing import NamedTuple, TypeAlias

from pymavlink.dialects.v20 import common as mavlink

from agentd.basics.errors import InputError
from agentd.mavlink.source import Source
from agentd.mission.geography.earth import Place

STALE_SECONDS = 3.0
"""A radio talks on after its vehicle has died, so a position has to expire by itself."""

_NO_FIX_DEGREES = 0.01  # before a fix, ArduPilot sends 0,0 or something just beside it
_UNIX_MICROSECONDS = range(10**15, 2**52)  # from 2001 to 2112. Before a fix it is 0, or from boot
_TIMES_KEPT = 8

Message: TypeAlias = mavlink.MAVLink_message


class Component(NamedTuple):
    system: int
    component: int

    @classmethod
    def of(cls, message: Message) -> "Component":
        return cls(message.get_srcSystem(), message.get_srcComponent())


def is_from_an_autopilot(message: Message) -> bool:
    """Ground stations, gimbals and radios have heartbeats too."""
    is_heartbeat = isinstance(message, mavlink.MAVLink_heartbeat_message)
    return is_heartbeat and message.autopilot != mavlink.MAV_AUTOPILOT_INVALID


def too_many(source: Source, systems: Iterable[int]) -> InputError:
    *some, last = sorted(systems)
    return InputError(
        f"{source} has several autopilots, with the system ids {', '.join(map(str, some))} and "
        f"{last}; name one, as in {source},system={last}"
    )


class Telemetry:
    """Times are seconds on any steady clock."""

    def __init__(self, system: int | None) -> None:
        self.followed: Component | None = None
        self.systems: dict[int, float] = {}
        """When the autopilot of each was first heard."""
        self.speaks_version_one = False
        self.streamed_at = self.timed_at = -math.inf
        """When a position last came, and a time, whether or not they were of any use."""
        self._system, self._fix_type = system, None
        self._place: Place | None = None
        self._offsets: deque[float] = deque(maxlen=_TIMES_KEPT)

    def take(self, message: Message, now: float) -> Place | None:
        """Gives any position that it holds and that can be trusted."""
        sender = Component.of(message)
        if is_from_an_autopilot(message):
            self.systems.setdefault(sender.system, now)
            if self.followed is None and self._system in (None, sender.system):
                self.followed = sender
        if sender != self.followed:
            return None
        match message.get_type():
            case "HEARTBEAT":
                self.speaks_version_one = message.get_msgbuf()[0] == mavlink.PROTOCOL_MARKER_V1
            case "GPS_RAW_INT":
                self._fix_type = message.fix_type
            case "SYSTEM_TIME":
                self.timed_at = now
                if message.time_unix_usec in _UNIX_MICROSECONDS:
                    self._offsets.append(message.time_unix_usec / 1e6 - now)
            case "GLOBAL_POSITION_INT":
                self.streamed_at, self._place = now, self._trusted(message.lat, message.lon)
                return self._place
        return None

    def place(self, now: float) -> Place | None:
        return self._place if now - self.streamed_at <= STALE_SECONDS else None

    @property
    def unix_offset(self) -> float | None:
        """What to add to our time to get the autopilot's. Word is always late, so the greatest."""
        return max(self._offsets, default=None)

    def lack(self, now: float) -> str | None:
        """Why there is no position, if there is none."""
        if self.followed is None:
            heard = ", ".join(map(str, sorted(self.systems)))
            return f"the only system ids heard are {heard}" if heard else "no autopilot is heard"
        if now - self.streamed_at > STALE_SECONDS:
            return "the autopilot sends no position"
        return None if self._place else "the autopilot has no 3D fix"

    def _trusted(self, latitude_e7: int, longitude_e7: int) -> Place | None:
        """The message has no flag for that. An autopilot with no GPS tells of no fix at all."""
        latitude, longitude = latitude_e7 / 1e7, longitude_e7 / 1e7
        has_fix = self._fix_type is None or self._fix_type >= mavlink.GPS_FIX_TYPE_3D_FIX
        is_on_earth = abs(latitude) <= 90 and abs(longitude) <= 180
        is_blank = max(abs(latitude), abs(longitude)) < _NO_FIX_DEGREES
        return (latitude, longitude) if has_fix and is_on_earth and not is_blank else None
