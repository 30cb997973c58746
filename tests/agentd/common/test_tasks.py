"""The bell on which clocks, cables and the lobby sleep."""

import asyncio

from agentd.common.tasks import Notifier


async def test_it_wakes_all_who_wait_though_one_of_them_has_just_been_cancelled():
    bell = Notifier()
    gone, *waiting = (asyncio.create_task(bell.wait(seconds)) for seconds in (None, None, 3600))
    await asyncio.sleep(0)
    gone.cancel()
    bell.notify()
    assert await asyncio.gather(*waiting) == [True, True]


async def test_a_ring_that_nobody_heard_is_forgotten():
    bell = Notifier()
    bell.notify()
    assert await bell.wait(0.001) is False
