"""Time in the field, where the system's clock may be wrong at boot, and may jump at any moment."""

import time
from collections.abc import Callable, Sequence

TOLERANCE_STEPS = 0.5
"""Between two vehicles. A reading from the middle of a step then falls in that step for both."""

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
