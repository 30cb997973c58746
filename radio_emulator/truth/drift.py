"""How vehicles that mean to fly their plans really do: early or late, and off to one side."""

import math

from agentd.basics.cells import Cell
from agentd.basics.dice import Dice
from agentd.documents.schema import Table
from agentd.mission.limits import SlackCells, SlackGrowth, SlackSteps
from agentd.mission.plans.plan import Plan

_SWAY_STEPS = 20, 120  # the least and the most that a swing to one side and back takes


class DriftSpec(Table, frozen=True, kw_only=True):
    """The most of each kind, in the terms of the inference's slack."""

    steps: SlackSteps = 0
    cells: SlackCells = 0
    growth: SlackGrowth = 0.0


class Drifter:
    """One vehicle. It has its own error at launch, its own in speed, and its own sway."""

    def __init__(self, plan: Plan, most: DriftSpec, dice: Dice, agent: int) -> None:
        lead, haste, *sways = dice.uniforms(agent)
        self._plan, self._cells = plan, most.cells
        self._lead, self._haste = (2 * lead - 1) * most.steps, (2 * haste - 1) * most.growth
        least, longest = _SWAY_STEPS
        self._sways = [(least + sways[n] * (longest - least), sways[n + 2]) for n in (0, 1)]

    def at(self, step: int, size: tuple[int, int]) -> Cell:
        plan = self._plan
        reached = step + self._lead + self._haste * max(0.0, step - plan.launch_step)
        cells = self._cells if plan.is_under_way(reached, reached) else 0
        x, y = (
            min(max(0, on_plan + round(cells * math.sin(math.tau * (step / period + phase)))), last)
            for on_plan, (period, phase), last in zip(
                plan.at(reached), self._sways, (side - 1 for side in size), strict=True
            )
        )
        return x, y
