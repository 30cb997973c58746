"""Mission time: steps counted from the sortie's start."""

import asyncio
import time
from contextlib import suppress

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
        self._step_ns = step_ns
        self._origin_ns = time.monotonic_ns() + start_ns - time.time_ns()
        self._told_ns: int | None = None
        self._told = asyncio.Event()

    @property
    def now_ns(self) -> int:
        return time.monotonic_ns() - self._origin_ns

    @property
    def now_steps(self) -> float:
        return self.now_ns / self._step_ns

    def tell(self, mission_ns: int | None) -> None:
        """Follow another's word for the time, and from now on not the wall clock.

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
        self._told.set()

    async def until(self, steps: float) -> None:
        """Even when that time has passed, this lets the loop take in what has arrived."""
        await asyncio.sleep(0)
        while (seconds := (steps * self._step_ns - self.now_ns) / 1e9) > 0:
            self._told.clear()
            with suppress(TimeoutError):
                async with asyncio.timeout(seconds):
                    await self._told.wait()
