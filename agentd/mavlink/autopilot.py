"""Following autopilots: their lines, what they say, and what they are told."""

import asyncio
import io
import math
import time
from collections.abc import AsyncIterator, Callable, Collection, Iterable
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from pathlib import Path
from typing import Any

from pymavlink.dialects.v20 import common as mavlink

from agentd.common.errors import InputError, explain
from agentd.common.geometry import LocalFrame, Position
from agentd.common.log import log
from agentd.common.tasks import background_tasks
from agentd.mavlink.autopilot_log import STALE_SECONDS, Sample, skipped_to
from agentd.mavlink.logs import checked_format, log_format
from agentd.mavlink.source import AutopilotSource
from agentd.mavlink.telemetry import Component, Message, PeerAddress, Telemetry, too_many
from agentd.mavlink.tracks import Track, read_track
from agentd.transport.serial import open_port
from agentd.transport.udp import Address

# MERGED:
# The serial port, socket or log on which MAVLink messages come. It mends itself if it breaks.

_RETRY_SECONDS, _CONNECT_SECONDS = 0.5, 5.0
_SILENCE_SECONDS = 10.0  # a connection to a router that has lost power never closes by itself


class MavlinkConnection(asyncio.Protocol, asyncio.DatagramProtocol):
    def __init__(self, source: AutopilotSource) -> None:
        self.source = source
        self.listeners: list[Callable[[Message, PeerAddress], None]] = []
        self.fault: str | None = None
        self._transport: Any = None
        self._parser, self._heard_at = _parser(), time.monotonic()

    @asynccontextmanager
    async def open(self) -> AsyncIterator[None]:
        """A port must be there now. A router that we dial may come later."""
        if self.source.kind in ("serial", "udpin"):
            await self._connect()
        try:
            async with background_tasks(self._stay_connected()):
                yield
        finally:
            if transport := self._transport:
                transport.abort()
                await asyncio.sleep(0)

    def send(self, data: bytes, addresses: Iterable[PeerAddress]) -> None:
        """Send now or not at all, since whatever matters is said again.

        The addresses are used only by a line that listens on UDP.
        """
        if not (data and (transport := self._transport)) or transport.get_write_buffer_size():
            return
        with suppress(OSError):
            if self.source.kind in ("serial", "tcp"):
                transport.write(data)
            elif self.source.kind == "udpout":
                transport.sendto(data)
            else:
                for address in addresses:
                    transport.sendto(data, address)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport, self.fault = transport, None
        self._parser, self._heard_at = _parser(), time.monotonic()

    def connection_lost(self, exc: Exception | None) -> None:
        self._transport, self.fault = None, "the line has broken"

    def data_received(self, data: bytes) -> None:
        self._heard_at = time.monotonic()
        self._hand_on(_messages(self._parser, data))

    def datagram_received(self, data: bytes, addr: tuple[str | Any, int]) -> None:
        """Each alone, so that half a frame from one sender spoils nobody else's."""
        self._hand_on(_messages(_parser(), data), addr)

    def _hand_on(self, messages: list[Message], address: PeerAddress = None) -> None:
        for message in messages:
            for listener in self.listeners:
                listener(message, address)

    async def _stay_connected(self) -> None:
        while True:
            if self._transport is None:
                try:
                    async with asyncio.timeout(_CONNECT_SECONDS):
                        await self._connect()
                except (InputError, TimeoutError) as error:
                    self.fault = str(error) or "it does not answer"
            elif self.source.kind == "tcp" and time.monotonic() - self._heard_at > _SILENCE_SECONDS:
                self._transport.abort()
            await asyncio.sleep(_RETRY_SECONDS)

    async def _connect(self) -> None:
        source, loop = self.source, asyncio.get_running_loop()
        if source.kind == "serial":
            await open_port(Path(source.where), source.baud, self)
            return
        address = Address.parse(source.where)
        try:
            if source.kind == "tcp":
                await loop.create_connection(lambda: self, *address)
            elif source.kind == "udpin":
                await loop.create_datagram_endpoint(lambda: self, local_addr=address)
            else:
                await loop.create_datagram_endpoint(lambda: self, remote_addr=address)
        except OSError as error:
            cure = "; give each program a port of its own" * (source.kind == "udpin")
            raise InputError(f"cannot open {source}: {explain(error)}{cure}") from None


class Replay(MavlinkConnection):
    """A .tlog, at the pace at which it was recorded, from its first position plus `skip`."""

    def __init__(self, source: AutopilotSource) -> None:
        from agentd.mavlink.tlog import TelemetryLog  # here, since its dialect is slow to load

        super().__init__(source)
        checked_format(source)
        self._log = TelemetryLog(source)
        first, last = self._log.samples[0].seconds, self._log.samples[-1].seconds
        self._start_seconds = skipped_to(first, last, source)
        for warning in self._log.warnings:
            log.warning("damaged log", reason=warning)

    async def _stay_connected(self) -> None:
        began = time.monotonic()
        for logged_seconds, message in self._log.messages:
            seconds = logged_seconds - self._start_seconds
            if seconds >= 0:
                await asyncio.sleep(began + seconds - time.monotonic())
            if seconds >= 0 or message.get_type() in ("HEARTBEAT", "GPS_RAW_INT"):
                self._hand_on([message])
        self.fault = "the log has ended"


def _parser() -> mavlink.MAVLink:
    parser = mavlink.MAVLink(None)
    parser.robust_parsing = True  # or a boot banner would raise
    return parser


def _messages(parser: mavlink.MAVLink, data: bytes) -> list[Message]:
    """One with an id that we do not know has had no checksum tested, and may be noise."""
    return [message for message in parser.parse_buffer(data) or () if message.get_msgId() >= 0]


# MERGED:
# All that is ever sent to an autopilot: heartbeats, requests for streams, and status text.
#
# None of it moves, arms or configures the vehicle. No I/O, and no clock of its own.

# Not 255: an autopilot would take us for its ground station, and never notice the real one go.
_NAMELESS_SYSTEM = 253
_HEARTBEAT_SECONDS, _ASK_SECONDS, _REMIND_SECONDS = 1.0, 2.0, 30.0
_TEXT_BYTES = 50


class MavlinkSender:
    def __init__(self, telemetry: Telemetry, component: int, position_seconds: float) -> None:
        """`position_seconds` is how often a position is wanted."""
        self._verdicts: list[str] = []
        self._telemetry, self._position_seconds = telemetry, position_seconds
        self._said = io.BytesIO()
        self._link = mavlink.MAVLink(self._said, _NAMELESS_SYSTEM, component)
        self._beat_at = self._asked_at = -math.inf
        self._requests = 0
        self._asked_addresses: set[PeerAddress] = set()
        self._told_at: dict[str, float] = {}

    def show(self, accused: Iterable[int], confirmed: Iterable[str] = ()) -> None:
        """The verdicts as they stand. Changes are told, and the rest again now and then."""
        self._verdicts = [f"accuses agent {agent}" for agent in accused]
        self._verdicts += [f"confirms {hypothesis}" for hypothesis in confirmed]

    def speak(self, now: float) -> bytes:
        """What is due. Ask a few times a second."""
        if followed := self._telemetry.followed:
            # Under any other system id, a ground station may never show the text.
            self._link.srcSystem = followed.system
            self._ask_for_streams(followed, now)
            self._tell_one_verdict(now)
        if now - self._beat_at >= _HEARTBEAT_SECONDS:
            self._beat_at = max(self._beat_at + _HEARTBEAT_SECONDS, now - _HEARTBEAT_SECONDS / 2)
            kind = mavlink.MAV_TYPE_ONBOARD_CONTROLLER, mavlink.MAV_AUTOPILOT_INVALID
            self._send(self._link.heartbeat_encode(*kind, 0, 0, mavlink.MAV_STATE_ACTIVE))
        said = self._said.getvalue()
        self._said.seek(0)
        self._said.truncate()
        return said

    def _ask_for_streams(self, autopilot: Component, now: float) -> None:
        """Once, and again while positions or the time do not come: a reboot forgets them."""
        telemetry, link = self._telemetry, self._link
        is_stale = now - telemetry.streamed_at > STALE_SECONDS
        is_untimed = telemetry.timed_at == -math.inf and self._requests < 3
        # A new address may be a second vehicle's, which shows only once it sends positions.
        has_new_address = not telemetry.addresses <= self._asked_addresses
        if now - self._asked_at < _ASK_SECONDS or not (has_new_address or is_stale or is_untimed):
            return
        self._asked_addresses = telemetry.addresses
        for message, seconds in (
            (mavlink.MAVLINK_MSG_ID_GLOBAL_POSITION_INT, self._position_seconds),
            (mavlink.MAVLINK_MSG_ID_GPS_RAW_INT, 1.0),
            (mavlink.MAVLINK_MSG_ID_SYSTEM_TIME, 1.0),
        ):
            request = mavlink.MAV_CMD_SET_MESSAGE_INTERVAL, 0, message, seconds * 1e6
            self._send(link.command_long_encode(*autopilot, *request, 0, 0, 0, 0, 0))
        if self._requests:
            self._ask_for_groups(autopilot)
        self._asked_at, self._requests = now, self._requests + 1

    def _ask_for_groups(self, autopilot: Component) -> None:
        """All that older firmware knows. The time is in the third of the extras."""
        for group, hertz in (
            (mavlink.MAV_DATA_STREAM_POSITION, math.ceil(1 / self._position_seconds)),
            (mavlink.MAV_DATA_STREAM_EXTENDED_STATUS, 1),
            (mavlink.MAV_DATA_STREAM_EXTRA3, 1),
        ):
            self._send(self._link.request_data_stream_encode(*autopilot, group, hertz, 1))

    def _tell_one_verdict(self, now: float) -> None:
        """One at a time, so that a slow radio keeps up and the operator can read them."""
        told_at = self._told_at
        if withdrawn := next((name for name in told_at if name not in self._verdicts), None):
            del told_at[withdrawn]
            self._tell(mavlink.MAV_SEVERITY_NOTICE, f"no longer {withdrawn}")
            return
        oldest = min(self._verdicts, key=lambda name: told_at.get(name, -math.inf), default=None)
        if oldest and now - told_at.get(oldest, -math.inf) >= _REMIND_SECONDS:
            told_at[oldest] = now
            self._tell(mavlink.MAV_SEVERITY_WARNING, oldest)

    def _tell(self, severity: int, words: str) -> None:
        text = f"Skyjury {words}".encode("ascii", "replace")[:_TEXT_BYTES]
        self._send(self._link.statustext_encode(severity, text))

    def _send(self, message: mavlink.MAVLink_message) -> None:
        self._link.send(message, force_mavlink1=self._telemetry.speaks_version_one)


# MERGED:
# Following autopilots: their lines, what they say, and what they are told.

DAEMON, EMULATOR = 194, 193
"""Their component ids: the last two for onboard computers, since others take the first."""

_TICK_SECONDS = 0.2
_CHOICE_SECONDS = 5.0  # an autopilot that turns up later than this is no reason to stop a flight
_FASTEST_SECONDS, _SLOWEST_SECONDS = 0.02, 0.25


class Autopilot:
    """One vehicle's position and time, from a live autopilot or from a recorded flight.

    A .tlog is replayed message by message, as if it were live. Any other file is played as a track,
    and keeps the system's time. Without `earth`, degrees give no position.
    """

    def __init__(
        self, source: AutopilotSource, component: int, step_seconds: float, earth: LocalFrame | None
    ) -> None:
        self.source, self._earth = source, earth
        self.on_position: Callable[[Position], None] = lambda _: None
        self._telemetry = Telemetry(source.system, needs_gps=source.needs_gps)
        self._position_seconds = min(max(step_seconds / 2, _FASTEST_SECONDS), _SLOWEST_SECONDS)
        self.voice = MavlinkSender(self._telemetry, component, self._position_seconds)
        self._line: MavlinkConnection | None = None
        self._track: Track | None = None
        self._track_seconds = 0.0
        if source.kind == "log" and log_format(Path(source.where)) != "tlog":
            self._track = read_track(source, earth)

    @property
    def position(self) -> Position | None:
        """Where the vehicle is, with its height above home, or None if that is not known."""
        if self._track:
            return self._track.position(self._track_seconds)
        return self._position_of(self._telemetry.sample(time.monotonic()))

    @property
    def unix_ns(self) -> int | None:
        """The autopilot's time. Once it has given the time, this runs on without it."""
        if self._track:
            return time.time_ns()
        offset = self._telemetry.unix_offset
        return None if offset is None else time.monotonic_ns() + round(offset * 1e9)

    @property
    def lack(self) -> str | None:
        """Why there is no position, if there is none."""
        if self._track:
            has_ended = self._track_seconds > self._track.seconds
            reason = "the log has ended" if has_ended else "the log has a gap"
            return None if self.position else reason
        lack = self._telemetry.lack(time.monotonic())
        return lack and ((self._line and self._line.fault) or lack)

    @property
    def conflict(self) -> str | None:
        """A sentence that says so, once a second vehicle has been heard with the same system id."""
        return self._telemetry.describe_conflict()

    @property
    def needs_line(self) -> bool:
        return self._track is None

    def listen_on(self, line: MavlinkConnection) -> None:
        self._line = line
        line.listeners.append(self._take)

    async def run(self) -> None:
        """Speak to the autopilot, or play the track, until cancelled."""
        if self._track:
            await self._play(self._track)
        elif self._line:
            await self._converse(self._line)

    async def _play(self, track: Track) -> None:
        for warning in track.warnings:
            log.warning("recorded flight", reason=warning)
        began = time.monotonic()
        while self._track_seconds <= track.seconds:
            if position := self.position:
                self.on_position(position)
            await asyncio.sleep(self._position_seconds)
            self._track_seconds = time.monotonic() - began
        log.info("autopilot", source=str(self.source), state=self.lack)

    async def _converse(self, line: MavlinkConnection) -> None:
        told, has_told_conflict = "", False
        while True:
            line.send(self.voice.speak(time.monotonic()), self._telemetry.addresses)
            await asyncio.sleep(_TICK_SECONDS)
            self._check_choice()
            if self.conflict and not has_told_conflict:
                log.error("autopilot", source=str(self.source), state=self.conflict)
                has_told_conflict = True
            if told != (told := self.lack or "it has a fix"):
                log.info("autopilot", source=str(self.source), state=told)

    def _take(self, message: Message, address: PeerAddress) -> None:
        sample = self._telemetry.take(message, time.monotonic(), address)
        if position := self._position_of(sample):
            self.on_position(position)

    def _position_of(self, sample: Sample | None) -> Position | None:
        if sample is None or self._earth is None:
            return None
        return self._earth.position(sample.place, sample.metres_above_home)

    def _check_choice(self) -> None:
        """Stop if two vehicles were there from the start, since either may be the right one."""
        since = self._telemetry.systems
        rivals = [
            system for system in since if since[system] - min(since.values()) < _CHOICE_SECONDS
        ]
        if self.source.system is None and len(rivals) > 1:
            raise too_many(self.source, rivals)
        conflict = self._telemetry.conflict
        if conflict and conflict.seconds_after_first < _CHOICE_SECONDS:
            raise InputError(f"{self.source}: {self.conflict}")


@asynccontextmanager
async def following(autopilots: Collection[Autopilot]) -> AsyncIterator[None]:
    """Several may share a line, each with its own system id."""
    lines: dict[AutopilotSource, MavlinkConnection] = {}
    for autopilot in autopilots:
        if not autopilot.needs_line:
            continue
        if (source := autopilot.source).line not in lines:
            lines[source.line] = (
                Replay(source) if source.kind == "log" else MavlinkConnection(source.line)
            )
        autopilot.listen_on(lines[source.line])
    async with AsyncExitStack() as stack:
        for line in lines.values():
            await stack.enter_async_context(line.open())
        async with background_tasks(*(autopilot.run() for autopilot in autopilots)):
            yield
