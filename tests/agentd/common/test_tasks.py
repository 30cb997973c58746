"""Waking the tasks that wait on a notifier."""

import asyncio

from agentd.common.tasks import Notifier


async def test_a_notifier_wakes_every_waiter_though_one_has_just_been_cancelled():
    notifier = Notifier()
    cancelled, *waiting = (
        asyncio.create_task(notifier.wait(seconds)) for seconds in (None, None, 3600)
    )
    await asyncio.sleep(0)
    cancelled.cancel()
    notifier.notify()
    assert await asyncio.gather(*waiting) == [True, True]


async def test_a_notification_with_no_waiter_is_forgotten():
    notifier = Notifier()
    notifier.notify()
    assert await notifier.wait(0.001) is False
