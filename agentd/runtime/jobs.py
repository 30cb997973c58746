"""Running coroutines side by side, so that none outlives its caller and no failure is lost."""

import asyncio
from collections.abc import AsyncIterator, Coroutine
from contextlib import asynccontextmanager
from typing import Any

Job = Coroutine[Any, Any, None]


async def together(*jobs: Job) -> None:
    """Run all to their end. The first failure cancels the rest, and is raised as itself."""
    async with _task_group() as group:
        for job in jobs:
            group.create_task(job)


@asynccontextmanager
async def alongside(*jobs: Job) -> AsyncIterator[None]:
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
