"""Steering a run while it goes: pause, step, resume, and events."""

import asyncio
import math
from collections.abc import Callable, Sequence
from urllib.parse import quote

from agentd.common.log import log
from agentd.common.schema import ConfigError, ConfigSection, Document, Key
from agentd.daemon.config import check_address
from agentd.testbed.clock import MissionClock
from agentd.testbed.messages import PauseState
from radio_emulator.events import Event, Timeline, parse_event

# MERGED:
# The `[control]` table of the emulator's config.

_SHORTEST_TOKEN = 8


class ControlConfig(ConfigSection, frozen=True, kw_only=True):
    listen: str = "127.0.0.1:0"
    token: str | None = None
    """Without one, the emulator makes one up and prints it."""
    paused: bool = False

    def __post_init__(self) -> None:
        check_address(self.listen, "listen")
        token = self.token
        if token is not None and not (
            len(token) >= _SHORTEST_TOKEN and all("!" <= character <= "~" for character in token)
        ):
            problem = f"it needs {_SHORTEST_TOKEN} or more ASCII characters, and no spaces"
            raise ConfigError(("token",), f"{problem}; or remove it, and one is made up")


def with_token(page: str, token: str) -> str:
    """A browser keeps what follows the # to itself, so the token is in no request's address."""
    return f"{page}#token={quote(token, safe='')}"


# MERGED:
# Steering a run while it goes: pause, step, resume, and events.
#
# A pause falls between two steps, and an event on a step that has not opened. So neither changes
# what has happened, and a run's result does not depend on how long it stood still.


class Untimely(ConfigError):
    """An event for a step that has opened, or will never come."""


class RunControl:
    def __init__(
        self,
        timeline: Timeline,
        check_event: Callable[[Event, Key], None],
        last_step: int | None,
        pace: PauseState,
        notice_seconds: float = 0.0,
    ) -> None:
        """`notice_seconds` is how long those who follow the clock need to hear of a pause."""
        self.pace = pace
        self.clock: MissionClock | None = None
        """Set once the run has started, if it is in real time."""
        self.open_step = 0
        """Kept up by a run that has no clock."""
        self.on_pace: Callable[[], None] = lambda: None
        self.on_events: Callable[[list[Event]], None] = lambda _: None
        self._timeline, self._check_event, self._last_step = timeline, check_event, last_step
        self._notice_ns = round(notice_seconds * 1e9)
        self._changed = asyncio.Event()
        if self.is_paused:
            log.info("paused", step=pace.hold_step)

    @property
    def is_paused(self) -> bool:
        return self.pace.hold_step is not None

    @property
    def next_step(self) -> int:
        """The first that can still be changed."""
        if not (clock := self.clock):
            return self.open_step + 1
        opened = max(0, math.ceil((clock.now_ns + self._notice_ns) / clock.step_ns))
        return min(opened, opened if self.pace.hold_step is None else self.pace.hold_step) + 1

    def follow(self, clock: MissionClock) -> None:
        self.clock = clock
        clock.set_pause(self.pace)

    def pause(self) -> None:
        if not self.is_paused:
            self._hold_at(self.next_step - 1)
            log.info("paused", step=self.pace.hold_step)

    def step(self) -> None:
        """One step more. A run that is going only pauses."""
        if self.pace.hold_step is None:
            self.pause()
        else:
            self._hold_at(self.pace.hold_step + 1)

    def resume(self) -> None:
        if self.is_paused:
            self._hold_at(None)
            log.info("unpaused")

    async def until_allowed(self, step: int) -> None:
        while self.pace.hold_step is not None and self.pace.hold_step < step:
            self._changed.clear()
            await self._changed.wait()

    def add(self, documents: Sequence[Document]) -> list[Event]:
        """All of them, or none. One with no step is for the next. Raises BadKey."""
        next_step, events = self.next_step, []
        for n, document in enumerate(documents):
            try:
                events.append(self._read({"step": next_step, **document}, next_step))
            except ConfigError as error:
                key = (n, *error.key) if len(documents) > 1 else error.key
                raise type(error)(key, error.problem) from None
        for event in events:
            self._timeline.add(event)
        self.on_events(events)
        return events

    def _read(self, document: Document, next_step: int) -> Event:
        event = parse_event(document)
        self._check_event(event, ())
        if event.first_step < next_step:
            raise Untimely(("step",), f"it has opened; give {next_step} or later, or leave it out")
        if self._last_step is not None and event.step > self._last_step:
            raise Untimely(("step",), f"the run ends with step {self._last_step}")
        return event

    def _hold_at(self, step: int | None) -> None:
        stood_ns = self.clock.held_ns if self.clock else 0
        self.pace = PauseState(self.pace.paused_ns + stood_ns, step)
        if self.clock:
            self.clock.set_pause(self.pace)
        self._changed.set()
        self.on_pace()
