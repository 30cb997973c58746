"""Sleeping until there is news, or until a time has passed."""

import asyncio


class Bell:
    """It wakes those who wait now, and remembers nothing: look first, and only then wait.

    A daemon sleeps on one twice a step. `asyncio.timeout` around an event would cancel its task and
    raise two exceptions each time.
    """

    def __init__(self) -> None:
        self._sleepers: list[asyncio.Future[bool]] = []

    def ring(self) -> None:
        for sleeper in self._sleepers:
            _wake(sleeper, True)

    async def wait(self, seconds: float | None = None) -> bool:
        """Whether it rang in that time."""
        loop = asyncio.get_running_loop()
        sleeper: asyncio.Future[bool] = loop.create_future()
        self._sleepers.append(sleeper)
        timer = None if seconds is None else loop.call_later(seconds, _wake, sleeper, False)
        try:
            return await sleeper
        finally:
            self._sleepers.remove(sleeper)
            if timer:
                timer.cancel()


def _wake(sleeper: asyncio.Future[bool], has_rung: bool) -> None:
    if not sleeper.done():
        sleeper.set_result(has_rung)
