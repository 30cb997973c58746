"""Mission time: steps counted from the sortie's start."""

import asyncio
import time

from agentd.runtime.bell import Bell
from agentd.wire.testbed import Pace

LATE_AFTER_STEPS = 0.5

# Peers close the last step at the instant that this one opens. Speaking a little later keeps our
# message out of the update that a slightly slower peer has yet to finish.
BROADCAST_AFTER_STEPS = 0.25

_MAX_DRIFT = 200e-6  # between two cheap crystals


class MissionClock:
    """Step t opens at t − 1 steps after the start, and closes at t.

    The wall clock is read once. After that only the monotonic clock counts, and every deadline is
    measured from the start, so neither a clock jump nor a slow step shifts later ones.
    """

    def __init__(self, start_ns: int, step_ns: int) -> None:
        self.step_ns = step_ns
        self._origin_ns = time.monotonic_ns() + start_ns - time.time_ns()
        self._told_ns: int | None = None
        self._told = Bell()
        self._paused_ns = 0
        self._hold_ns: int | None = None

    @property
    def elapsed_ns(self) -> int:
        """Since the start, pauses included."""
        return time.monotonic_ns() - self._origin_ns

    @property
    def now_ns(self) -> int:
        return self.at(time.monotonic_ns())

    def at(self, monotonic_ns: int) -> int:
        """The mission's time at an instant since the last pause."""
        running_ns = monotonic_ns - self._origin_ns - self._paused_ns
        return running_ns if self._hold_ns is None else min(running_ns, self._hold_ns)

    @property
    def held_ns(self) -> int:
        """How long it has been standing still, if it is."""
        if self._hold_ns is None:
            return 0
        return max(0, self.elapsed_ns - self._paused_ns - self._hold_ns)

    @property
    def now_steps(self) -> float:
        return self.now_ns / self.step_ns

    def tell(self, mission_ns: int | None) -> None:
        """Follow another's word for `elapsed_ns`, and from now on not the wall clock.

        Word is always late, and after an unplug by seconds. So the clock goes forward at once, but
        back only by as much as it can have drifted.
        """
        if mission_ns is None:
            return
        now_ns = time.monotonic_ns()
        origin_ns = now_ns - mission_ns
        if self._told_ns is not None:
            drift_ns = round(_MAX_DRIFT * (now_ns - self._told_ns))
            origin_ns = min(origin_ns, self._origin_ns + drift_ns)
        self._origin_ns, self._told_ns = origin_ns, now_ns
        self._told.ring()

    def set_pace(self, pace: Pace) -> None:
        self._paused_ns = pace.paused_ns
        self._hold_ns = None if pace.hold_step is None else pace.hold_step * self.step_ns
        self._told.ring()

    def seconds_until(self, mission_ns: float) -> float | None:
        """None if a pause comes first."""
        is_beyond = self._hold_ns is not None and mission_ns > self._hold_ns
        return None if is_beyond else (mission_ns - self.now_ns) / 1e9

    async def until(self, steps: float) -> None:
        """Even when that time has passed, this lets the loop take in what has arrived."""
        if self.now_steps >= steps:
            await asyncio.sleep(0)
        while (seconds := self.seconds_until(steps * self.step_ns)) is None or seconds > 0:
            await self._told.wait(seconds)
