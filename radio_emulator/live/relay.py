"""Handing over the medium's frames in real time, each when it is due."""

import asyncio
from collections.abc import Callable
from contextlib import suppress

from agentd.feeds.clock import MissionClock
from radio_emulator.air.waves import Wave
from radio_emulator.medium import Medium


class Relay:
    def __init__(
        self, medium: Medium, clock: MissionClock, deliver: Callable[[Wave], None]
    ) -> None:
        self._medium, self._clock, self._deliver = medium, clock, deliver
        self._woken = asyncio.Event()

    def wake(self) -> None:
        """After a frame has been sent, or the clock's pace has changed."""
        self._woken.set()

    def flush(self) -> None:
        for wave in self._medium.waves(self._clock.now_ns):
            self._deliver(wave)

    async def run(self) -> None:
        while True:
            self._woken.clear()
            self.flush()
            due_ns = self._medium.next_due_ns
            seconds = None if due_ns is None else self._clock.seconds_until(due_ns + 1)
            with suppress(TimeoutError):
                async with asyncio.timeout(seconds):
                    await self._woken.wait()
