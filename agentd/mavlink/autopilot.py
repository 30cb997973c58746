"""Following autopilots: their lines, what they say, and what they are told."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable, Collection
from contextlib import AsyncExitStack, asynccontextmanager

import structlog

from agentd.mavlink.line import Line, Replay
from agentd.mavlink.source import Source
from agentd.mavlink.telemetry import Message, Telemetry, too_many
from agentd.mavlink.voice import Voice
from agentd.mission.geography.earth import Place
from agentd.runtime.jobs import alongside

DAEMON, EMULATOR = 194, 193
"""Their component ids: the last two for onboard computers, since others take the first."""

_TICK_SECONDS = 0.2
_CHOICE_SECONDS = 5.0  # an autopilot that turns up later than this is no reason to stop a flight
_FASTEST_SECONDS, _SLOWEST_SECONDS = 0.02, 0.25

log = structlog.get_logger()


class Autopilot:
    def __init__(self, source: Source, component: int, step_seconds: float) -> None:
        self.source, self._telemetry = source, Telemetry(source.system)
        self.on_position: Callable[[Place], None] = lambda _: None
        position_seconds = min(max(step_seconds / 2, _FASTEST_SECONDS), _SLOWEST_SECONDS)
        self.voice = Voice(self._telemetry, component, position_seconds)
        self._line: Line | None = None

    @property
    def place(self) -> Place | None:
        return self._telemetry.place(time.monotonic())

    @property
    def unix_ns(self) -> int | None:
        """Once it has given the time, this runs on without it."""
        offset = self._telemetry.unix_offset
        return None if offset is None else time.monotonic_ns() + round(offset * 1e9)

    @property
    def lack(self) -> str | None:
        """Why there is no position, if there is none."""
        lack = self._telemetry.lack(time.monotonic())
        return lack and ((self._line and self._line.fault) or lack)

    def listen_on(self, line: Line) -> None:
        self._line = line
        line.listeners.append(self._take)

    async def converse(self) -> None:
        line, told = self._line, ""
        assert line is not None
        while True:
            followed = self._telemetry.followed
            line.send(self.voice.speak(time.monotonic()), followed and followed.system)
            await asyncio.sleep(_TICK_SECONDS)
            self._check_choice()
            if told != (told := self.lack or "it has a fix"):
                log.info("autopilot", source=str(self.source), state=told)

    def _take(self, message: Message) -> None:
        if place := self._telemetry.take(message, time.monotonic()):
            self.on_position(place)

    def _check_choice(self) -> None:
        since = self._telemetry.systems
        rivals = [
            system for system in since if since[system] - min(since.values()) < _CHOICE_SECONDS
        ]
        if self.source.system is None and len(rivals) > 1:
            raise too_many(self.source, rivals)


@asynccontextmanager
async def following(autopilots: Collection[Autopilot]) -> AsyncIterator[None]:
    """Several may share a line, each with its own system id."""
    lines: dict[Source, Line] = {}
    for autopilot in autopilots:
        if (source := autopilot.source).line not in lines:
            lines[source.line] = Replay(source) if source.kind == "log" else Line(source.line)
        autopilot.listen_on(lines[source.line])
    async with AsyncExitStack() as stack:
        for line in lines.values():
            await stack.enter_async_context(line.open())
        async with alongside(*(autopilot.converse() for autopilot in autopilots)):
            yield
