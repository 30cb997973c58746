"""Where a vehicle should be, and how far from that a good one may stray."""

import bisect
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from agentd.basics.cells import Cell, Cells


class Plan(ABC):
    """A walk on the grid, which is a `Route`, or a `FlightPlan`. Time is in steps."""

    launch_step: float = 0.0
    end_step: float = math.inf

    @abstractmethod
    def at(self, step: float) -> Cell: ...

    @abstractmethod
    def cells_at(self, steps: NDArray[np.int64]) -> Cells: ...

    @abstractmethod
    def cells_between(self, first: float, last: float) -> Cells:
        """Every cell that it is in at any time from the one to the other."""

    @property
    @abstractmethod
    def corners(self) -> list[Cell]:
        """Where each leg begins, from the start to the end of the first lap."""

    def is_under_way(self, first: float, last: float) -> bool:
        """Throughout that time."""
        return True


@dataclass(frozen=True)
class Slack:
    steps: int = 0
    cells: int = 0
    growth: float = 0.0
    """More steps, for each step since the launch."""

    def steps_at(self, plan: Plan, step: int) -> float:
        return self.steps + self.growth * max(0.0, step - plan.launch_step)

    def judges(self, plan: Plan, step: int) -> bool:
        """Not while a late vehicle may not have launched, or once an early one may be done."""
        either_way = self.steps_at(plan, step)
        return plan.is_under_way(step - either_way, step + either_way)

    def judged_steps(self, plan: Plan, steps: int) -> range:
        """Of a mission of that many."""
        every = range(1, steps + 1)
        end = bisect.bisect_left(every, plan.end_step, key=lambda s: s + self.steps_at(plan, s))
        return every[bisect.bisect(every[:end], False, key=lambda s: self.judges(plan, s)) : end]

    def along(self, plan: Plan, step: int) -> Cells:
        """The cells of the plan that a vehicle may have reached by now."""
        either_way = self.steps_at(plan, step)
        return plan.cells_between(step - either_way, step + either_way)
