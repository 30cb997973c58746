"""Following autopilots: their lines, what they say, and what they are told."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable, Collection
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path

import structlog

from agentd.basics.cells import Position
from agentd.basics.errors import InputError
from agentd.mavlink.flight_log import Sample
from agentd.mavlink.line import Line, Replay
from agentd.mavlink.logs import log_format
from agentd.mavlink.senders import PeerAddress
from agentd.mavlink.source import Source
from agentd.mavlink.telemetry import Message, Telemetry, too_many
from agentd.mavlink.tracks import Track, read_track
from agentd.mavlink.voice import Voice
from agentd.mission.geography.earth import Earth
from agentd.runtime.jobs import alongside

DAEMON, EMULATOR = 194, 193
"""Their component ids: the last two for onboard computers, since others take the first."""

_TICK_SECONDS = 0.2
_CHOICE_SECONDS = 5.0  # an autopilot that turns up later than this is no reason to stop a flight
_FASTEST_SECONDS, _SLOWEST_SECONDS = 0.02, 0.25

log = structlog.get_logger()


class Autopilot:
    """One vehicle's position and time, from a live autopilot or from a recorded flight.

    A .tlog is replayed message by message, as if it were live. Any other file is played as a track,
    and keeps the system's time. Without `earth`, degrees give no position.
    """

    def __init__(
        self, source: Source, component: int, step_seconds: float, earth: Earth | None
    ) -> None:
        self.source, self._earth = source, earth
        self.on_position: Callable[[Position], None] = lambda _: None
        self._telemetry = Telemetry(source.system, needs_gps=source.needs_gps)
        self._position_seconds = min(max(step_seconds / 2, _FASTEST_SECONDS), _SLOWEST_SECONDS)
        self.voice = Voice(self._telemetry, component, self._position_seconds)
        self._line: Line | None = None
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

    def listen_on(self, line: Line) -> None:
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

    async def _converse(self, line: Line) -> None:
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
    lines: dict[Source, Line] = {}
    for autopilot in autopilots:
        if not autopilot.needs_line:
            continue
        if (source := autopilot.source).line not in lines:
            lines[source.line] = Replay(source) if source.kind == "log" else Line(source.line)
        autopilot.listen_on(lines[source.line])
    async with AsyncExitStack() as stack:
        for line in lines.values():
            await stack.enter_async_context(line.open())
        async with alongside(*(autopilot.run() for autopilot in autopilots)):
            yield
