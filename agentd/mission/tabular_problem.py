"""A user's own problem: which of its hypotheses is true, given its tables of likelihoods?

This is the general model of the paper's section II. An observation is a word, which is drawn and
scored by the same table.
"""

import math
from collections.abc import Collection, Mapping
from functools import cached_property

import numpy as np

from agentd.common.geometry import Cell, Cells
from agentd.common.schema import suggest
from agentd.inference.beliefs import ZERO, LogProbs, Mask
from agentd.inference.open_test import STRAY_CHANCE
from agentd.mission.problem_spec import LikelihoodSpec, ProblemSpec, RegionSpec
from agentd.mission.problems import Problem, create_hypotheses
from agentd.mission.sensors import Observation
from agentd.mission.spec import MissionSpec
from agentd.mission.vehicle import Vehicle

_STEPS_AT_ONCE = 100_000
_ROUNDING = 1e-9


class _LikelihoodTable:
    def __init__(self, spec: LikelihoodSpec, problem: ProblemSpec) -> None:
        self.agents = None if spec.agents is None else set(spec.agents)
        self.words = spec.observations
        self.columns = {word: column for column, word in enumerate(spec.observations)}
        rows = np.array([spec.given.get(name, spec.otherwise) for name in problem.hypotheses])
        self.chances = rows / rows.sum(axis=1, keepdims=True)
        """The chance of each word: hypotheses × observations."""
        with np.errstate(divide="ignore"):
            self.logs = np.log(self.chances)
        self._region = next((r for r in problem.regions if r.name == spec.region), None)

    @cached_property
    def bounded_logs(self) -> LogProbs:
        """Log-likelihoods by which no word that some hypothesis allows rules out any other.

        Suppose that each word were replaced, with the chance of a stray one, by a draw from the
        mean of the rows. These are the log-likelihoods of the result, averaged over that draw. By
        Jensen's inequality, their ratios still have a mean of at most 1 under the true hypothesis.
        """
        strays = STRAY_CHANCE * self.chances.mean(axis=0)
        logs = np.log(np.where(strays > 0, (1 - STRAY_CHANCE) * self.chances + strays, 1.0))
        return np.where(strays > 0, (1 - STRAY_CHANCE) * logs + logs @ strays[:, np.newaxis], ZERO)

    @cached_property
    def heaviest_word(self) -> float:
        """The largest log ratio between two hypotheses in `bounded_logs`."""
        return float(np.ptp(self.bounded_logs[:, self.chances.any(axis=0)], axis=0).max())

    def covers(self, cells: Cells) -> Mask:
        return _inside(self._region, cells) if self._region else np.ones(len(cells), np.bool_)

    def tells_apart(self) -> Mask:
        """Return hypotheses × hypotheses, true where the two rows' KL divergence is above 0."""
        return np.array([abs(self.chances - row).max(axis=1) > _ROUNDING for row in self.chances])


class TabularProblem(Problem):
    """An agent observes a word, drawn from the first table that is for it and for its cell.

    Where there is no such table, it observes nothing and learns nothing.
    """

    def __init__(
        self, spec: MissionSpec, problem: ProblemSpec, vehicles: Mapping[int, Vehicle]
    ) -> None:
        self._vehicles = vehicles
        self._problem = problem
        self._priors = {agent.id: agent.prior for agent in spec.agents}
        self._tables = [_LikelihoodTable(table, problem) for table in problem.likelihoods]
        self._words = list(dict.fromkeys(word for table in self._tables for word in table.words))
        self.subjects = dict(enumerate(problem.hypotheses))
        self.hypotheses = create_hypotheses(spec, len(vehicles))
        lowest = float(np.exp(min(self.prior(agent).min() for agent in vehicles)))
        rate = spec.inference.false_verdict_rate
        self.log_threshold = self.hypotheses.log_threshold(lowest, rate)
        self.log_margin = math.log(lowest) - self.log_threshold

    def prior(self, agent: int | None = None) -> LogProbs:
        own = None if agent is None else self._priors[agent]
        prior = own or self._problem.prior or dict.fromkeys(self._problem.hypotheses, 1.0)
        chances = np.array([[prior[name] for name in self._problem.hypotheses]])
        logs: LogProbs = np.log(chances / chances.sum())
        return logs

    def observe(
        self, observer: int, position: Cell, truth: Collection[int], draw: float
    ) -> Observation:
        if (table := self._table_at(observer, position)) is None:
            return {}
        (hypothesis,) = truth
        cumulative = table.chances[hypothesis].cumsum()
        return table.words[int(cumulative.searchsorted(draw * cumulative[-1], side="right"))]

    def log_likelihoods(
        self, observer: int, step: int, position: Cell, observation: Observation
    ) -> LogProbs:
        """A word that the table in force lacks is impossible, and so is ignored and counted."""
        if not isinstance(observation, str):
            return np.zeros(self.hypotheses.shape)
        table = self._table_at(observer, position)
        if table is None or observation not in table.columns:
            return np.full(self.hypotheses.shape, ZERO)
        return np.array([table.logs[:, table.columns[observation]]])

    def bounded_log_likelihoods(
        self, observer: int, position: Cell, observation: Observation, log_weight: float
    ) -> LogProbs:
        """Score a word from outside, so that no log ratio is above `log_weight`.

        A power of the likelihoods that is below 1 keeps the bound on false verdicts too.
        """
        table = self._table_at(observer, position)
        if not (isinstance(observation, str) and table and observation in table.columns):
            return self.log_likelihoods(observer, 0, position, observation)
        power = log_weight / max(log_weight, table.heaviest_word)
        return power * np.array([table.bounded_logs[:, table.columns[observation]]])

    def find_sources(self) -> Mask:
        """Return observers × hypotheses × hypotheses: whether a lap passes where two differ."""
        apart = {table: table.tells_apart() for table in self._tables}
        count = len(self.subjects)
        sources = np.zeros((len(self._vehicles), count, count), dtype=np.bool_)
        for row, agent in enumerate(self._vehicles):
            for table in self._tables_on_the_lap(agent):
                sources[row] |= apart[table]
        return sources

    def observation_error(self, observation: Observation) -> str | None:
        if not isinstance(observation, str):
            return f'a reading is a word, such as "{self._words[0]}"' if observation else None
        if observation in self._words:
            return None
        return f"no table has that observation; {suggest(observation[:100], self._words)}"

    def _tables_of(self, agent: int) -> list[_LikelihoodTable]:
        return [table for table in self._tables if table.agents is None or agent in table.agents]

    def _table_at(self, agent: int, position: Cell) -> _LikelihoodTable | None:
        cells = np.array([position])
        return next((table for table in self._tables_of(agent) if table.covers(cells)[0]), None)

    def _tables_on_the_lap(self, agent: int) -> set[_LikelihoodTable]:
        route = self._vehicles[agent].planned
        used = set()
        for first in range(0, route.period, _STEPS_AT_ONCE):
            cells = route.lap_cells_at(np.arange(first, min(first + _STEPS_AT_ONCE, route.period)))
            for table in self._tables_of(agent):
                if (covered := table.covers(cells)).any():
                    used.add(table)
                    cells = cells[~covered]
        return used


def _inside(region: RegionSpec, cells: Cells) -> Mask:
    inside = np.zeros(len(cells), dtype=np.bool_)
    if region.corners:
        low, high = np.sort(region.corners, axis=0)
        inside |= ((low <= cells) & (cells <= high)).all(axis=1)
    if region.cells:
        as_one_number = np.array([2**32, 1])
        inside |= np.isin(cells @ as_one_number, np.array(region.cells) @ as_one_number)
    return inside
