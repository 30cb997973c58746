"""A daemon's mission clock, when its own wall clock is wrong."""

import asyncio

import pytest

from agentd.testbed import clock as module
from agentd.testbed.clock import MissionClock

SECOND = 10**9


class Time:
    now_ns = 0

    def monotonic_ns(self):
        return self.now_ns

    def time_ns(self):
        return self.now_ns


@pytest.fixture
def time(monkeypatch):
    monkeypatch.setattr(module, "time", Time())
    return module.time


@pytest.mark.parametrize("wall_clock_error", [-(10**9) * SECOND, 3600 * SECOND])
def test_it_goes_by_the_least_delayed_heartbeat_and_not_by_the_wall_clock(time, wall_clock_error):
    clock = MissionClock(start_ns=wall_clock_error, step_ns=SECOND)
    for delay in 0.4, 0.01, 0.3, 20:
        clock.synchronise(-round(delay * SECOND))
    assert clock.now_steps == -0.01


@pytest.mark.parametrize("drift", [-100e-6, 100e-6])
def test_it_follows_a_drifting_crystal_for_hours(time, drift):
    clock = MissionClock(start_ns=0, step_ns=SECOND)
    for second in range(10_000):
        time.now_ns = round(second * SECOND * (1 + drift))
        clock.synchronise(second * SECOND)
    assert clock.now_steps == pytest.approx(9_999, abs=0.001)


async def test_a_wait_ends_when_a_heartbeat_shows_that_its_time_has_come():
    clock = MissionClock(start_ns=0, step_ns=3600 * SECOND)
    clock.synchronise(0)
    asyncio.get_running_loop().call_later(0.01, clock.synchronise, 3600 * SECOND)
    await clock.until(1)
    assert clock.now_steps >= 1
