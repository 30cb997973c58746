"""Running coroutines side by side, so that none outlives its caller and no failure is lost."""

import asyncio
from collections.abc import AsyncIterator, Coroutine
from contextlib import asynccontextmanager
from typing import Any

# MERGED:
# Sleeping until there is news, or until a time has passed.


class Notifier:
    """It wakes those who wait now, and remembers nothing: look first, and only then wait.

    A daemon sleeps on one twice a step. `asyncio.timeout` around an event would cancel its task and
    raise two exceptions each time.
    """

    def __init__(self) -> None:
        self._sleepers: list[asyncio.Future[bool]] = []

    def notify(self) -> None:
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


# MERGED:
# Running coroutines side by side, so that none outlives its caller and no failure is lost.

Job = Coroutine[Any, Any, None]


async def gather_or_fail(*jobs: Job) -> None:
    """Run all to their end. The first failure cancels the rest, and is raised as itself."""
    async with _task_group() as group:
        for job in jobs:
            group.create_task(job)


@asynccontextmanager
async def background_tasks(*jobs: Job) -> AsyncIterator[None]:
    """Run these for as long as the block does. A failure of one ends the block."""
    async with _task_group() as group:
        tasks = [group.create_task(job) for job in jobs]
        yield
        for task in tasks:
            task.cancel()


@asynccontextmanager
async def _task_group() -> AsyncIterator[asyncio.TaskGroup]:
    try:
        async with asyncio.TaskGroup() as group:
            yield group
    except ExceptionGroup as failures:
        raise failures.exceptions[0] from None
