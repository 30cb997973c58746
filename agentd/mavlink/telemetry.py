"""What one autopilot says of its position and the time. This does no I/O and reads no clock."""

import math
from collections import deque
from collections.abc import Iterable
from typing import NamedTuple, TypeAlias

from pymavlink.dialects.v20 import common as mavlink

from agentd.basics.errors import InputError
from agentd.mavlink.flight_log import STALE_SECONDS, Sample, is_a_place
from agentd.mavlink.senders import Conflict, PeerAddress, Report, Senders
from agentd.mavlink.source import Source

NO_FIX_HINT = "if it navigates without GPS, add the option gps=off to its source"

_UNIX_MICROSECONDS = range(10**15, 2**52)  # from 2001 to 2112. Before a fix it is 0, or from boot
_TIMES_KEPT = 8
_ADDRESSES_KEPT = 8

# Values of MAV_TYPE: an antenna tracker, a ground station, an onboard computer, a gimbal, an ADS-B
# receiver, and accessories from a camera to a gripper. Older versions of pymavlink lack some names.
_NOT_VEHICLES = {5, 6, 18, 26, 27, *range(30, 35), *range(36, 43), 44, 48}
# Values of MAV_COMPONENT: cameras, gimbals and a ground station.
_NOT_AUTOPILOTS = {*range(100, 106), 154, *range(171, 176), 190}

Message: TypeAlias = mavlink.MAVLink_message


class Component(NamedTuple):
    system: int
    component: int

    @classmethod
    def of(cls, message: Message) -> "Component":
        return cls(message.get_srcSystem(), message.get_srcComponent())


def is_from_an_autopilot(message: Message) -> bool:
    """Return whether this is a vehicle's heartbeat. Other devices' may name an autopilot too."""
    return (
        message.get_type() == "HEARTBEAT"
        and message.autopilot != mavlink.MAV_AUTOPILOT_INVALID
        and message.type not in _NOT_VEHICLES
        and message.get_srcComponent() not in _NOT_AUTOPILOTS
    )


def too_many(source: Source, systems: Iterable[int]) -> InputError:
    *some, last = sorted(systems)
    return InputError(
        f"{source} has several autopilots, with the system ids {', '.join(map(str, some))} and "
        f"{last}; name one, as in {source},system={last}"
    )


class Telemetry:
    """Follows one autopilot among the messages of a line. Times are seconds on any steady clock."""

    def __init__(self, system: int | None, *, needs_gps: bool = True) -> None:
        self.followed: Component | None = None
        self.systems: dict[int, float] = {}
        """When the autopilot of each system id was first heard."""
        self.speaks_version_one = False
        self.streamed_at = self.timed_at = -math.inf
        """When a position last came, and a time, whether or not they were of any use."""
        self._system, self._needs_gps = system, needs_gps
        self._senders = Senders()
        self._fix_types: dict[PeerAddress, int | None] = {}
        """The latest GPS fix type from each address that the autopilot has been heard at."""
        self._sample: Sample | None = None
        self._has_no_fix = False
        self._offsets: deque[float] = deque(maxlen=_TIMES_KEPT)

    def take(self, message: Message, now: float, address: PeerAddress = None) -> Sample | None:
        """Return the position in this message, if it has one that is the followed vehicle's."""
        sender = Component.of(message)
        if is_from_an_autopilot(message):
            self._note_autopilot(sender, now)
        if sender != self.followed:
            return None
        self._note_address(address)
        is_followed_address = self._senders.address in (None, address)
        match message.get_type():
            case "HEARTBEAT" if is_followed_address:
                self.speaks_version_one = message.get_msgbuf()[0] == mavlink.PROTOCOL_MARKER_V1
            case "GPS_RAW_INT":
                self._fix_types[address] = message.fix_type
            case "SYSTEM_TIME" if is_followed_address:
                self.timed_at = now
                if message.time_unix_usec in _UNIX_MICROSECONDS:
                    self._offsets.append(message.time_unix_usec / 1e6 - now)
            case "GLOBAL_POSITION_INT":
                return self._take_position(message, now, address)
        return None

    def sample(self, now: float) -> Sample | None:
        """Return the latest position, unless it has expired."""
        is_fresh = self._sample and now - self._sample.seconds <= STALE_SECONDS
        return self._sample if is_fresh else None

    def trusted_sample(
        self, message: Message, now: float, address: PeerAddress = None
    ) -> Sample | None:
        """Return the position in a GLOBAL_POSITION_INT, which has no flag for being valid.

        An autopilot that never tells of its GPS fix is trusted without one.
        """
        place, fix_type = (message.lat / 1e7, message.lon / 1e7), self._fix_types.get(address)
        lacks_fix = fix_type is not None and fix_type < mavlink.GPS_FIX_TYPE_3D_FIX
        if not is_a_place(place) or (lacks_fix and self._needs_gps):
            return None
        return Sample(now, place, message.relative_alt / 1e3, message.alt / 1e3)

    @property
    def addresses(self) -> set[PeerAddress]:
        """The addresses to speak to: all under the followed id, except another vehicle's."""
        return self._fix_types.keys() - self._senders.other_addresses

    @property
    def conflict(self) -> Conflict | None:
        """The evidence that a second vehicle has the followed system id, if there is any."""
        return self._senders.conflict

    def describe_conflict(self) -> str | None:
        if not (self.conflict and self.followed):
            return None
        return (
            f"two vehicles have the system id {self.followed.system} "
            f"({self.conflict.description}); give each its own, with the autopilot's parameter "
            "MAV_SYSID (SYSID_THISMAV in older ArduPilot, MAV_SYS_ID in PX4)"
        )

    @property
    def unix_offset(self) -> float | None:
        """What to add to our time to get the autopilot's. The least delayed message gives it."""
        return max(self._offsets, default=None)

    def lack(self, now: float) -> str | None:
        """Return why there is no position, or None if there is one."""
        if self.followed is None:
            heard = ", ".join(map(str, sorted(self.systems)))
            return f"the only system ids heard are {heard}" if heard else "no autopilot is heard"
        if self.sample(now):
            return None
        if now - self.streamed_at > STALE_SECONDS:
            return "the autopilot sends no position"
        if self._has_no_fix:
            hint = f"; {NO_FIX_HINT}" if self._needs_gps else ""
            return f"the autopilot has no 3D fix{hint}"
        return self.describe_conflict() or (
            f"the positions under system id {self.followed.system} are no longer those of the "
            "same vehicle; if this is the right one, start the program again"
        )

    def _note_autopilot(self, sender: Component, now: float) -> None:
        self.systems.setdefault(sender.system, now)
        if self.followed is None:
            if self._system in (None, sender.system):
                self.followed = sender
        elif self.streamed_at == -math.inf and sender == (self.followed.system, 1):
            self.followed = sender  # Component 1 is the autopilot, and the other gave no position.

    def _note_address(self, address: PeerAddress) -> None:
        """Move the address to the end of the table, and forget the one that is longest silent."""
        self._fix_types[address] = self._fix_types.pop(address, None)
        if len(self._fix_types) > _ADDRESSES_KEPT:
            del self._fix_types[next(iter(self._fix_types))]

    def _take_position(self, message: Message, now: float, address: PeerAddress) -> Sample | None:
        sample = self.trusted_sample(message, now, address)
        if sample is None:
            if self._senders.address in (None, address):
                self.streamed_at, self._sample, self._has_no_fix = now, None, True
            return None
        self.streamed_at, self._has_no_fix = now, False
        speed = math.hypot(message.vx, message.vy) / 100
        report = Report(now, message.time_boot_ms / 1e3, sample.place, speed)
        if not self._senders.take(report, address):
            return None
        self._sample = sample
        return sample
