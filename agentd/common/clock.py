"""Time in the field, where the system's clock may be wrong at boot, and may jump at any moment."""

import asyncio
import time
from collections.abc import Callable, Sequence

from agentd.common.defaults import TOLERANCE_STEPS
from agentd.common.tasks import Notifier
from agentd.testbed.messages import PauseState

# MERGED:
# Mission time: steps counted from the sortie's start.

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
        self._told = Notifier()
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
        self._told.notify()

    def set_pace(self, pace: PauseState) -> None:
        self._paused_ns = pace.paused_ns
        self._hold_ns = None if pace.hold_step is None else pace.hold_step * self.step_ns
        self._told.notify()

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


# MERGED:
# Time in the field, where the system's clock may be wrong at boot, and may jump at any moment.


_LEAST_AGREEMENT_SECONDS = 1.0  # for telling two clocks apart, allow for a slow radio


class VehicleClock:
    """Unix time, which follows the system's clock except across a jump in flight.

    Such a jump is either a fault or the correction of one. A clock that has been right is held
    against it, unless more than f peers, and so at least one good one, side with the system's.
    """

    def __init__(
        self, step_ns: int, f: int, autopilot_ns: Callable[[], int | None] = lambda: None
    ) -> None:
        """An autopilot's time, once there is one, takes the place of the system's."""
        self._autopilot_ns = autopilot_ns
        self.tolerance_ns, self._f = round(TOLERANCE_STEPS * step_ns), f
        self._offset_ns = self._source_ns - time.monotonic_ns()
        self._is_trusted = False
        self.jumps = 0
        """How many jumps it has followed."""

    @property
    def _source_ns(self) -> int:
        return self._autopilot_ns() or time.time_ns()

    @property
    def now_ns(self) -> int:
        return time.monotonic_ns() + self._offset_ns

    @property
    def jump_ns(self) -> int:
        """How far the system's clock is ahead of this one."""
        return self._source_ns - self.now_ns

    def trust(self) -> None:
        """For a clock by which a sortie has begun. One that woke in mid-flight needs its peers."""
        self._is_trusted = True

    def adjust(self, peer_errors_seconds: Sequence[float], *, in_flight: bool) -> int:
        """Gives how far it has jumped, if at all."""
        jump_ns = self.jump_ns
        is_jump = abs(jump_ns) > self.tolerance_ns / 2
        near = max(_LEAST_AGREEMENT_SECONDS, self.tolerance_ns / 1e9)
        for_the_system = sum(
            abs(error - jump_ns / 1e9) < min(near, abs(error)) for error in peer_errors_seconds
        )
        for_us = sum(abs(error) * 1e9 <= self.tolerance_ns for error in peer_errors_seconds)
        self._is_trusted = in_flight and (self._is_trusted or for_us > self._f)
        if is_jump and self._is_trusted and for_the_system <= self._f:
            return 0
        self._offset_ns += jump_ns
        if not is_jump:
            return 0
        self.jumps += 1
        return jump_ns
