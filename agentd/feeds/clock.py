"""Mission time: steps counted from the sortie's start."""

import asyncio
import time

LATE_AFTER_STEPS = 0.5


class MissionClock:
    """Step t opens at t − 1 steps after the start, and closes at t.

    The wall clock is read once. After that only the monotonic clock counts, and every deadline is
    measured from the start, so neither a clock jump nor a slow step shifts later ones.
    """

    def __init__(self, start_ns: int, step_ns: int) -> None:
        self._step_ns = step_ns
        self._origin_ns = time.monotonic_ns() + start_ns - time.time_ns()

    @property
    def now_ns(self) -> int:
        return time.monotonic_ns() - self._origin_ns

    @property
    def now_steps(self) -> float:
        return self.now_ns / self._step_ns

    async def until(self, steps: float) -> None:
        """Even when that time has passed, this lets the loop take in what has arrived."""
        await asyncio.sleep(max(0.0, (steps * self._step_ns - self.now_ns) / 1e9))
