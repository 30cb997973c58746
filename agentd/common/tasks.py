"""Running coroutines side by side, and waking one from another.

No task outlives the block that started it, and no failure is lost: the first one cancels the other
tasks, and is raised as itself and not in an ExceptionGroup.
"""

import asyncio
from collections.abc import AsyncIterator, Coroutine
from contextlib import asynccontextmanager
from typing import Any

Job = Coroutine[Any, Any, None]


async def gather_or_fail(*jobs: Job) -> None:
    """Run all the jobs to their end, or until one fails."""
    async with _task_group() as group:
        for job in jobs:
            group.create_task(job)


@asynccontextmanager
async def background_tasks(*jobs: Job) -> AsyncIterator[None]:
    """Run the jobs for as long as the block lasts. A failure of one ends the block."""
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


class Notifier:
    """A notifier wakes the tasks that wait now. It remembers nothing: test a condition, then wait.

    A daemon sleeps on one twice a step. `asyncio.timeout` around an `asyncio.Event` would cancel
    its task and raise two exceptions each time.
    """

    def __init__(self) -> None:
        self._waiters: list[asyncio.Future[bool]] = []

    def notify(self) -> None:
        for waiter in self._waiters:
            _wake(waiter, True)

    async def wait(self, seconds: float | None = None) -> bool:
        """Return True when notified, or False if that many seconds pass first."""
        loop = asyncio.get_running_loop()
        waiter: asyncio.Future[bool] = loop.create_future()
        self._waiters.append(waiter)
        timer = None if seconds is None else loop.call_later(seconds, _wake, waiter, False)
        try:
            return await waiter
        finally:
            self._waiters.remove(waiter)
            if timer:
                timer.cancel()


def _wake(waiter: asyncio.Future[bool], is_notified: bool) -> None:
    if not waiter.done():
        waiter.set_result(is_notified)
