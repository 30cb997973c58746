"""Following autopilots: where each one is, and what is sent to it.

A `MavlinkConnection` carries the messages of one serial port or socket, which several vehicles may
share. Each `LiveAutopilot` gives those to its own `Telemetry`, which picks out one vehicle's
position and time. Its `MavlinkSender` decides what goes back, and none of that moves, arms or
configures the vehicle.

A recorded flight can stand in for a vehicle. A .tlog is replayed message by message, as if it were
live. Any other file is played as a track, by a `RecordedAutopilot`.
"""

import asyncio
import io
import math
import time
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Callable, Collection, Iterable
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path

from pymavlink.dialects.v20 import common as mavlink

from agentd.common.errors import InputError
from agentd.common.geometry import LocalFrame, Position
from agentd.common.log import log
from agentd.common.tasks import background_tasks
from agentd.mavlink.autopilot_log import STALE_SECONDS, PositionSample
from agentd.mavlink.connection import MavlinkConnection, TlogReplay
from agentd.mavlink.recordings import RecordedTrack, log_format, read_track
from agentd.mavlink.source import AutopilotSource
from agentd.mavlink.telemetry import (
    ComponentId,
    MavlinkMessage,
    PeerAddress,
    Telemetry,
    several_autopilots_error,
)

# These are the last two component ids for onboard computers, since other programs take the first.
DAEMON_COMPONENT = 194
EMULATOR_COMPONENT = 193

# With 255, an autopilot would take us for its ground station, and never notice the real one go.
_INITIAL_SYSTEM_ID = 253

_TICK_SECONDS = 0.2
_HEARTBEAT_SECONDS = 1.0
_REQUEST_SECONDS = 2.0
_MAX_TIME_REQUESTS = 3
_REPEAT_VERDICT_SECONDS = 30.0
_STATUS_TEXT_BYTES = 50
_MIN_POSITION_SECONDS, _MAX_POSITION_SECONDS = 0.02, 0.25
_AMBIGUITY_SECONDS = 5.0  # A second autopilot that appears later than this does not stop a flight.


class MavlinkSender:
    """The maker of all that is sent to an autopilot: heartbeats, stream requests and status text.

    It does no I/O and reads no clock. It asks for a position every `position_seconds`.
    """

    def __init__(self, telemetry: Telemetry, component: int, position_seconds: float) -> None:
        self._telemetry = telemetry
        self._position_seconds = position_seconds
        self._buffer = io.BytesIO()
        self._encoder = mavlink.MAVLink(self._buffer, _INITIAL_SYSTEM_ID, component)
        self._heartbeat_at = -math.inf
        self._requested_at = -math.inf
        self._requests = 0
        self._requested_addresses: set[PeerAddress] = set()
        self._verdicts: list[str] = []
        self._verdict_sent_at: dict[str, float] = {}

    def show_verdicts(
        self,
        accused: Iterable[int],
        confirmed: Iterable[str] = (),
        *,
        own_position_suspect: bool = False,
    ) -> None:
        """Set the current verdicts. Changes are sent soon, and the rest again now and then."""
        self._verdicts = ["suspects its own position"] if own_position_suspect else []
        self._verdicts += [f"accuses agent {agent}" for agent in accused]
        self._verdicts += [f"confirms {hypothesis}" for hypothesis in confirmed]

    def data_to_send(self, now: float) -> bytes:
        """Return the frames that are due. Call this a few times a second."""
        if autopilot := self._telemetry.followed:
            # Under any other system id, a ground station may never show the text.
            self._encoder.srcSystem = autopilot.system
            self._request_streams(autopilot, now)
            self._send_one_verdict(now)
        if now - self._heartbeat_at >= _HEARTBEAT_SECONDS:
            # Keep to the rhythm, but send no burst to catch up after a pause.
            due_at = self._heartbeat_at + _HEARTBEAT_SECONDS
            self._heartbeat_at = max(due_at, now - _HEARTBEAT_SECONDS / 2)
            kind = mavlink.MAV_TYPE_ONBOARD_CONTROLLER, mavlink.MAV_AUTOPILOT_INVALID
            self._send(self._encoder.heartbeat_encode(*kind, 0, 0, mavlink.MAV_STATE_ACTIVE))
        data = self._buffer.getvalue()
        self._buffer.seek(0)
        self._buffer.truncate()
        return data

    def _request_streams(self, autopilot: ComponentId, now: float) -> None:
        """Ask once, and again while positions or the time do not come, as after a reboot."""
        if now - self._requested_at < _REQUEST_SECONDS:
            return
        telemetry = self._telemetry
        needs_position = now - telemetry.last_position_at > STALE_SECONDS
        needs_time = not telemetry.has_sent_time and self._requests < _MAX_TIME_REQUESTS
        # A new address may be a second vehicle's, which shows only once it sends positions.
        has_new_address = not telemetry.addresses <= self._requested_addresses
        if not (needs_position or needs_time or has_new_address):
            return
        intervals = {
            mavlink.MAVLINK_MSG_ID_GLOBAL_POSITION_INT: self._position_seconds,
            mavlink.MAVLINK_MSG_ID_GPS_RAW_INT: 1.0,
            mavlink.MAVLINK_MSG_ID_SYSTEM_TIME: 1.0,
        }
        for message_id, seconds in intervals.items():
            request = mavlink.MAV_CMD_SET_MESSAGE_INTERVAL, 0, message_id, seconds * 1e6
            self._send(self._encoder.command_long_encode(*autopilot, *request, 0, 0, 0, 0, 0))
        if self._requests:
            self._request_stream_groups(autopilot)
        self._requested_addresses = telemetry.addresses
        self._requested_at = now
        self._requests += 1

    def _request_stream_groups(self, autopilot: ComponentId) -> None:
        """Ask in the only way that older firmware knows. The time is in the group EXTRA3."""
        rates = {
            mavlink.MAV_DATA_STREAM_POSITION: math.ceil(1 / self._position_seconds),
            mavlink.MAV_DATA_STREAM_EXTENDED_STATUS: 1,
            mavlink.MAV_DATA_STREAM_EXTRA3: 1,
        }
        for group, hertz in rates.items():
            self._send(self._encoder.request_data_stream_encode(*autopilot, group, hertz, 1))

    def _send_one_verdict(self, now: float) -> None:
        """Send at most one, so that a slow radio keeps up and the operator can read them."""
        sent_at = self._verdict_sent_at
        if withdrawn := next((text for text in sent_at if text not in self._verdicts), None):
            del sent_at[withdrawn]
            self._send_text(mavlink.MAV_SEVERITY_NOTICE, f"no longer {withdrawn}")
            return
        oldest = min(self._verdicts, key=lambda text: sent_at.get(text, -math.inf), default=None)
        if oldest and now - sent_at.get(oldest, -math.inf) >= _REPEAT_VERDICT_SECONDS:
            sent_at[oldest] = now
            self._send_text(mavlink.MAV_SEVERITY_WARNING, oldest)

    def _send_text(self, severity: int, text: str) -> None:
        encoded = f"Skyjury {text}".encode("ascii", "replace")[:_STATUS_TEXT_BYTES]
        self._send(self._encoder.statustext_encode(severity, encoded))

    def _send(self, message: MavlinkMessage) -> None:
        self._encoder.send(message, force_mavlink1=self._telemetry.uses_version_one)


class Autopilot(ABC):
    """One vehicle's position and time, from a live autopilot or from a recorded flight."""

    def __init__(self, source: AutopilotSource) -> None:
        self.source = source
        self._subscribers: list[Callable[[Position], None]] = []

    def subscribe(self, subscriber: Callable[[Position], None]) -> None:
        """Call the subscriber with each new position."""
        self._subscribers.append(subscriber)

    def _publish(self, position: Position | None) -> None:
        if position:
            for subscriber in self._subscribers:
                subscriber(position)

    @property
    @abstractmethod
    def position(self) -> Position | None:
        """Where the vehicle is, with its height above home, or None if that is not known."""

    @property
    @abstractmethod
    def unix_ns(self) -> int | None:
        """The autopilot's time. Once it has given the time, this runs on without it."""

    @property
    @abstractmethod
    def no_fix_reason(self) -> str | None:
        """Why there is no position, or None if there is one."""

    @property
    def conflict(self) -> str | None:
        """A description of any second vehicle that has been heard with the same system id."""
        return None

    def show_verdicts(  # noqa: B027
        self,
        accused: Iterable[int],
        confirmed: Iterable[str] = (),
        *,
        own_position_suspect: bool = False,
    ) -> None:
        """Show the current verdicts at the vehicle's ground station, if it has one."""

    @abstractmethod
    async def run(self) -> None:
        """Follow the vehicle, as a task of `follow_autopilots`."""


class LiveAutopilot(Autopilot):
    """An autopilot on a connection. Without a `frame`, it gives the time but no position."""

    def __init__(
        self,
        source: AutopilotSource,
        connection: MavlinkConnection,
        component: int,
        position_seconds: float,
        frame: LocalFrame | None,
    ) -> None:
        super().__init__(source)
        self.connection = connection
        self._frame = frame
        self._telemetry = Telemetry(source.system, needs_gps=source.needs_gps)
        self._sender = MavlinkSender(self._telemetry, component, position_seconds)
        connection.subscribe(self._receive)

    @property
    def position(self) -> Position | None:
        return self._position_of(self._telemetry.sample(time.monotonic()))

    @property
    def unix_ns(self) -> int | None:
        offset = self._telemetry.unix_offset
        return None if offset is None else time.monotonic_ns() + round(offset * 1e9)

    @property
    def no_fix_reason(self) -> str | None:
        reason = self._telemetry.no_fix_reason(time.monotonic())
        return None if reason is None else self.connection.fault or reason

    @property
    def conflict(self) -> str | None:
        return self._telemetry.describe_conflict()

    def show_verdicts(
        self,
        accused: Iterable[int],
        confirmed: Iterable[str] = (),
        *,
        own_position_suspect: bool = False,
    ) -> None:
        self._sender.show_verdicts(accused, confirmed, own_position_suspect=own_position_suspect)

    async def run(self) -> None:
        logged_state = None
        has_logged_conflict = False
        while True:
            data = self._sender.data_to_send(time.monotonic())
            self.connection.send(data, self._telemetry.addresses)
            await asyncio.sleep(_TICK_SECONDS)
            self._check_unambiguous()
            if self.conflict and not has_logged_conflict:
                log.error("autopilot", source=str(self.source), state=self.conflict)
                has_logged_conflict = True
            state = self.no_fix_reason or "it has a fix"
            if state != logged_state:
                log.info("autopilot", source=str(self.source), state=state)
                logged_state = state

    def _receive(self, message: MavlinkMessage, address: PeerAddress) -> None:
        sample = self._telemetry.receive(message, time.monotonic(), address)
        self._publish(self._position_of(sample))

    def _position_of(self, sample: PositionSample | None) -> Position | None:
        if sample is None or self._frame is None:
            return None
        return self._frame.position(sample.place, sample.metres_above_home)

    def _check_unambiguous(self) -> None:
        """Stop if two vehicles were there from the start, since either may be the right one."""
        first_heard_at = self._telemetry.systems
        deadline = min(first_heard_at.values(), default=0.0) + _AMBIGUITY_SECONDS
        candidates = [system for system, seconds in first_heard_at.items() if seconds < deadline]
        if self.source.system is None and len(candidates) > 1:
            raise several_autopilots_error(self.source, candidates)
        conflict = self._telemetry.conflict
        if conflict and conflict.seconds_after_first < _AMBIGUITY_SECONDS:
            raise InputError(f"{self.source}: {self.conflict}")


class RecordedAutopilot(Autopilot):
    """A track that is played in real time. Its time is this machine's."""

    def __init__(
        self, source: AutopilotSource, track: RecordedTrack, position_seconds: float
    ) -> None:
        super().__init__(source)
        self._track = track
        self._position_seconds = position_seconds
        self._played_seconds = 0.0

    @property
    def position(self) -> Position | None:
        return self._track.at(self._played_seconds)

    @property
    def unix_ns(self) -> int:
        return time.time_ns()

    @property
    def no_fix_reason(self) -> str | None:
        if self.position:
            return None
        has_ended = self._played_seconds > self._track.seconds
        return "the log has ended" if has_ended else "the log has a gap"

    async def run(self) -> None:
        for warning in self._track.warnings:
            log.warning("recorded flight", reason=warning)
        began = time.monotonic()
        while self._played_seconds <= self._track.seconds:
            self._publish(self.position)
            await asyncio.sleep(self._position_seconds)
            self._played_seconds = time.monotonic() - began
        log.info("autopilot", source=str(self.source), state=self.no_fix_reason)


def create_autopilots(
    sources: Iterable[AutopilotSource],
    component: int,
    step_seconds: float,
    frame: LocalFrame | None,
) -> list[Autopilot]:
    """Return an autopilot for each source. Those that differ by system id share a connection.

    `component` is this program's MAVLink component id. Positions come about twice a step.
    """
    seconds = min(max(step_seconds / 2, _MIN_POSITION_SECONDS), _MAX_POSITION_SECONDS)
    connections: dict[AutopilotSource, MavlinkConnection] = {}

    def create(source: AutopilotSource) -> Autopilot:
        if source.kind == "log" and log_format(Path(source.location)) != "tlog":
            return RecordedAutopilot(source, read_track(source, frame), seconds)
        shared = source.connection
        if shared not in connections:
            is_log = source.kind == "log"
            connections[shared] = TlogReplay(source) if is_log else MavlinkConnection(shared)
        return LiveAutopilot(source, connections[shared], component, seconds, frame)

    return [create(source) for source in sources]


@asynccontextmanager
async def follow_autopilots(autopilots: Collection[Autopilot]) -> AsyncIterator[None]:
    """Open the autopilots' connections, and follow the vehicles for as long as the block lasts."""
    connections = (each.connection for each in autopilots if isinstance(each, LiveAutopilot))
    async with AsyncExitStack() as stack:
        for connection in dict.fromkeys(connections):
            await stack.enter_async_context(connection.open())
        async with background_tasks(*(autopilot.run() for autopilot in autopilots)):
            yield
