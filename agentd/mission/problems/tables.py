"""The paper's general model (its section II): named hypotheses, and tables of likelihoods.

An agent observes by the first table that is for it and for the cell that it is in. Where there is
none, it observes nothing and learns nothing.
"""

from collections.abc import Mapping

import numpy as np

from agentd.basics.cells import Cell, Cells, Observation
from agentd.documents.schema import suggest
from agentd.inference.beliefs import ZERO, Logs, Mask
from agentd.inference.hypotheses import NamedHypotheses
from agentd.mission.problems.problem import Problem
from agentd.mission.problems.spec import LikelihoodSpec, Prior, ProblemSpec, RegionSpec
from agentd.mission.spec import MissionSpec
from agentd.mission.vehicle import Vehicle

_STEPS_AT_ONCE = 100_000
_ROUNDING = 1e-9


class _Table:
    def __init__(self, spec: LikelihoodSpec, problem: ProblemSpec) -> None:
        self.agents = None if spec.agents is None else set(spec.agents)
        self.words = spec.observations
        self.columns = {word: column for column, word in enumerate(spec.observations)}
        rows = np.array([spec.given.get(name, spec.otherwise) for name in problem.hypotheses])
        self.chances = rows / rows.sum(axis=1, keepdims=True)
        """Hypotheses × observations."""
        with np.errstate(divide="ignore"):
            self.logs = np.log(self.chances)
        self._region = next((r for r in problem.regions if r.name == spec.region), None)

    def covers(self, cells: Cells) -> Mask:
        return _inside(self._region, cells) if self._region else np.ones(len(cells), np.bool_)

    def tells_apart(self) -> Mask:
        """Hypotheses × hypotheses: whether their rows' KL divergence is above 0."""
        return np.array([abs(self.chances - row).max(axis=1) > _ROUNDING for row in self.chances])


class Tables(Problem):
    def __init__(self, spec: MissionSpec, vehicles: Mapping[int, Vehicle]) -> None:
        problem = spec.problem
        assert problem is not None
        self._vehicles, self._problem = vehicles, problem
        self._priors = {agent.id: agent.prior for agent in spec.agents}
        self._tables = [_Table(table, problem) for table in problem.likelihoods]
        self._words = list(dict.fromkeys(word for table in self._tables for word in table.words))
        self.subjects = dict(enumerate(problem.hypotheses))
        self.hypotheses = NamedHypotheses(len(vehicles), len(self.subjects))
        lowest = float(np.exp(min(self.prior(agent).min() for agent in vehicles)))
        self.log_threshold = self.hypotheses.log_threshold(
            lowest, spec.inference.false_verdict_rate
        )

    def prior(self, agent: int | None = None) -> Logs:
        own: Prior | None = None if agent is None else self._priors[agent]
        prior = own or self._problem.prior or dict.fromkeys(self._problem.hypotheses, 1.0)
        chances = np.array([[prior[name] for name in self._problem.hypotheses]])
        logs: Logs = np.log(chances / chances.sum())
        return logs

    def observe(self, observer: int, position: Cell, truth: int, draw: float) -> Observation:
        """What it observes under that hypothesis, by a draw from [0, 1)."""
        if (table := self._table_at(observer, position)) is None:
            return {}
        cumulative = table.chances[truth].cumsum()
        return table.words[int(cumulative.searchsorted(draw * cumulative[-1], side="right"))]

    def log_likelihoods(
        self, observer: int, step: int, position: Cell, observation: Observation
    ) -> Logs:
        """A word that the table in force lacks is impossible, and so is ignored and counted."""
        if not isinstance(observation, str):
            return np.zeros(self.hypotheses.shape)
        table = self._table_at(observer, position)
        if table is None or observation not in table.columns:
            return np.full(self.hypotheses.shape, ZERO)
        logs: Logs = table.logs[np.newaxis, :, table.columns[observation]]
        return logs

    def find_sources(self) -> Mask:
        """Observers × hypotheses × hypotheses: whether its lap passes where the two differ."""
        apart = {table: table.tells_apart() for table in self._tables}
        sources = np.zeros((len(self._vehicles), *2 * [len(self.subjects)]), dtype=np.bool_)
        for row, agent in enumerate(self._vehicles):
            for table in self._tables_on_the_lap(agent):
                sources[row] |= apart[table]
        return sources

    def objection_to(self, observation: Observation) -> str | None:
        if not isinstance(observation, str):
            return f'a reading is a word, such as "{self._words[0]}"' if observation else None
        if observation in self._words:
            return None
        return f"no table has that observation; {suggest(observation[:100], self._words)}"

    def _tables_of(self, agent: int) -> list[_Table]:
        return [table for table in self._tables if table.agents is None or agent in table.agents]

    def _table_at(self, agent: int, position: Cell) -> _Table | None:
        cells = np.array([position])
        return next((table for table in self._tables_of(agent) if table.covers(cells)[0]), None)

    def _tables_on_the_lap(self, agent: int) -> set[_Table]:
        route, used = self._vehicles[agent].route, set()
        for first in range(0, route.period, _STEPS_AT_ONCE):
            cells = route.track(np.arange(first, min(first + _STEPS_AT_ONCE, route.period)))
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
