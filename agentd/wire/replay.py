"""Which of one sender's steps are spent. A belief's step is its sender's sequence number."""

from msgspec import Struct

MAX_STEPS_AHEAD = 64
_NEAR_STEPS = 8


class Marks(Struct, array_like=True):
    """A step that is well ahead of ours spends only itself, and not all those before it.

    Otherwise one message from a sender whose clock had jumped would lock it out until we caught up.
    """

    last: int = -1
    """This step and every earlier one."""
    early: set[int] = set()

    def is_spent(self, step: int) -> bool:
        return step <= self.last or step in self.early

    def spend(self, step: int, own_step: int) -> None:
        if step > own_step + _NEAR_STEPS:
            self.early.add(step)
            step = max((early for early in self.early if early < own_step), default=-1)
        self.spend_through(step)

    def spend_through(self, step: int) -> None:
        if step > self.last:
            self.last = step
        if self.early:
            self.early = {early for early in self.early if early > self.last}
