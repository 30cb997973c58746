"""The paper's general model (its section II): named hypotheses, and tables of likelihoods."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from agentd.common.geometry import OUT_OF_SIGHT, Cell, Cells, Observation, sightings, within
from agentd.common.schema import suggest
from agentd.inference.beliefs import ZERO, LogProbs, Mask
from agentd.inference.hypotheses import (
    FactoredHypotheses,
    Hypotheses,
    JointHypotheses,
    NamedHypotheses,
    OpenHypotheses,
)
from agentd.mission.routes import PositionTable, RouteBounds
from agentd.mission.sensors import Sensor
from agentd.mission.spec import LikelihoodSpec, MissionSpec, Prior, ProblemSpec, RegionSpec
from agentd.mission.vehicle import Vehicle, is_source

# MERGED:
# The question that a team has to answer, as arrays for the inference.


class Problem(ABC):
    hypotheses: Hypotheses
    log_threshold: float
    subjects: dict[int, str]
    """What verdicts are on, with the name of each: agents by id, or hypotheses by place."""

    @abstractmethod
    def prior(self, agent: int | None = None) -> LogProbs:
        """The factors of an agent's first local belief or, with none, the team's."""

    @abstractmethod
    def log_likelihoods(
        self, observer: int, step: int, position: Cell, observation: Observation
    ) -> LogProbs:
        """In the shape of the factors."""

    @abstractmethod
    def find_sources(self) -> Mask:
        """With a row for each observer, as `hypotheses.source_sets` takes them."""

    @abstractmethod
    def objection_to(self, observation: Observation) -> str | None:
        """Why no sensor of this mission could give it, if that is so."""

    def places(self, truth: Collection[int]) -> list[int]:
        """Where a flattened belief says that exactly these subjects are compromised, or true."""
        return self.hypotheses.indices({n for n, j in enumerate(self.subjects) if j in truth})


# MERGED:
# The paper's case study: who is compromised, from where each vehicle is seen.

_KINDS: dict[str, Callable[[int], Hypotheses]] = {
    "joint": JointHypotheses,
    "factored": FactoredHypotheses,
    "open": OpenHypotheses,
}


class SuspectRouteProblem(Problem):
    """A vehicle flies its route if it is good, and its suspect route if it is compromised."""

    def __init__(self, spec: MissionSpec, vehicles: Mapping[int, Vehicle]) -> None:
        self._spec, self._vehicles, inference = spec, vehicles, spec.inference
        self._rows = {agent: row for row, agent in enumerate(vehicles)}
        self._observes_self = spec.sight.observe_self
        self.subjects = {agent: f"agent {agent}" for agent in vehicles}
        self.hypotheses = _KINDS[inference.hypotheses](len(vehicles))
        self.log_threshold = self.hypotheses.log_threshold(
            inference.prior_compromised, inference.false_verdict_rate
        )

    def prior(self, agent: int | None = None) -> LogProbs:
        compromised = self._spec.inference.prior_compromised
        return np.tile([math.log(compromised), math.log1p(-compromised)], (len(self._rows), 1))

    def log_likelihoods(
        self, observer: int, step: int, position: Cell, observation: Observation
    ) -> LogProbs:
        """Of the reading of each agent, were that agent compromised and were it good."""
        logs = self._weigh(observer, step, position, sightings(observation))
        if not self._observes_self:
            logs[self._rows[observer]] = 0.0
        return logs

    def find_sources(self) -> Mask:
        """Observers × subjects."""
        vehicles = list(self._vehicles.values())
        sources = np.zeros((len(vehicles), len(vehicles)), dtype=np.bool_)
        planned, suspect = (RouteBounds(v.routes[n] for v in vehicles) for n in (0, 1))
        for i, ours in enumerate(vehicles):
            reach = ours.sensor.range
            near = planned.near(ours.route, reach) | suspect.near(ours.route, reach)
            near[i] &= self._observes_self
            sources[i, near] = [self._is_source(ours, vehicles[j]) for j in np.flatnonzero(near)]
        return sources

    def objection_to(self, observation: Observation) -> str | None:
        if isinstance(observation, str):
            return 'readings are cells by agent, as in {"2": [5, 5]}, and not a word'
        strangers = observation.keys() - self._rows.keys()
        return f"there is no agent {min(strangers)} in the mission" if strangers else None

    def _is_source(self, ours: Vehicle, theirs: Vehicle) -> bool:
        return is_source(ours.route, ours.sensor.reach, *theirs.routes)

    @cached_property
    def _timetable(self) -> PositionTable:
        return PositionTable(
            [plan for v in self._vehicles.values() for plan in (v.suspect, v.planned)]
        )

    def _cells(self, step: int) -> Cells:
        """Agents × the cells in which each may be."""
        return self._timetable.at(step).reshape(-1, 2, 2)

    def _weigh(
        self, observer: int, step: int, position: Cell, readings: Mapping[int, Cell]
    ) -> LogProbs:
        """Of the reading of each agent, were it in each of those cells."""
        sensor, cells = self._vehicles[observer].sensor, self._cells(step)
        logs, window = sensor.log_likelihood_of_nothing(position, cells), sensor.window(position)
        rows, inside = [], []
        for subject, cell in readings.items():
            if window.holds(cell):
                rows.append(self._rows[subject])
                inside.append(cell)
            else:
                logs[self._rows[subject]] = ZERO
        if inside:
            seen = np.array(rows)
            logs[seen] = sensor.log_likelihoods(position, np.array(inside), cells.take(seen, 0))
        return logs


# MERGED:
# Open hypotheses: a good vehicle keeps to its plan, within the slack. Others may be anywhere.
#
# This weighs readings of vehicles on routes. Those on flights are judged by `FlightMonitor`.

# Off its plan, a vehicle shows up anywhere in the window with these chances. Any would keep the
# bound on false accusations; these make both an absence and a surprise count.
_SHOWS_IF_DUE, _SHOWS_IF_NOT = 0.5, 0.2


class _Allowed(NamedTuple):
    """Cells in which good vehicles may be, each beside its vehicle's row."""

    rows: NDArray[np.int64]
    cells: Cells


class OffPlanProblem(SuspectRouteProblem):
    def __init__(self, spec: MissionSpec, vehicles: Mapping[int, Vehicle]) -> None:
        super().__init__(spec, vehicles)
        self._slack, self._plans = spec.inference.slack, [v.planned for v in vehicles.values()]
        self._size, self._has_no_fence = spec.grid_size, bool(spec.earth or spec.has_flights)
        self._is_on_route = np.array([[v.corridor is None] for v in vehicles.values()])
        self._along = lru_cache(maxsize=1)(self._locate_along)

    def prior(self, agent: int | None = None) -> LogProbs:
        return np.tile([ZERO, 0.0], (len(self._rows), 1))

    def find_sources(self) -> Mask:
        if not self._spec.has_flights:
            return super().find_sources()
        return np.array(
            [
                [
                    (i != j or self._observes_self)
                    and ours.sensor.reach.joins_somewhere(ours.outline, theirs.outline)
                    for j, theirs in self._vehicles.items()
                ]
                for i, ours in self._vehicles.items()
            ]
        )

    def _is_source(self, ours: Vehicle, theirs: Vehicle) -> bool:
        return ours.sensor.reach.ever_joins(ours.route, theirs.route)

    def _weigh(
        self, observer: int, step: int, position: Cell, readings: Mapping[int, Cell]
    ) -> LogProbs:
        if not self._is_on_route.any():
            return np.zeros((len(self._rows), 2))
        sensor, along = self._vehicles[observer].sensor, self._along(step)
        by_row = {self._rows[subject]: cell for subject, cell in readings.items()}
        off_plan = self._off_plan(sensor, position, by_row, self._cells(step)[:, 1])
        on_plan = self._on_plan(sensor, position, by_row, self._widened(along, sensor, position))
        return np.where(self._is_on_route, np.column_stack([off_plan, on_plan]), 0.0)

    def _off_plan(
        self, sensor: Sensor, position: Cell, readings: dict[int, Cell], planned: Cells
    ) -> LogProbs:
        shows = np.where(sensor.sees(position, planned), _SHOWS_IF_DUE, _SHOWS_IF_NOT)
        shows = sensor.clutter + (1 - sensor.clutter) * shows
        chances, window = 1 - shows, sensor.window(position)
        for row, reading in readings.items():
            chances[row] = shows[row] / window.area if window.holds(reading) else 0.0
        with np.errstate(divide="ignore"):
            return np.log(chances)

    def _on_plan(
        self, sensor: Sensor, position: Cell, readings: dict[int, Cell], allowed: _Allowed
    ) -> LogProbs:
        """The likeliest of the allowed cells stands for the plan, which keeps the bound."""
        (rows, cells), window = allowed, sensor.window(position)
        inside = {row: cell for row, cell in readings.items() if window.holds(cell)}
        read = np.full((len(self._rows), 2), -1)
        read[list(inside)] = np.reshape(list(inside.values()), (-1, 2))
        is_seen = read[rows, 0] >= 0
        logs = np.empty(len(rows))
        logs[~is_seen] = sensor.log_likelihood_of_nothing(position, cells[~is_seen])
        if inside:
            seen = read[rows[is_seen]], cells[is_seen, np.newaxis]
            logs[is_seen] = sensor.log_likelihoods(position, *seen)[:, 0]
        likeliest = np.full(len(self._rows), ZERO)
        np.maximum.at(likeliest, rows, logs)
        likeliest[list(readings.keys() - inside.keys())] = ZERO
        return likeliest

    def _widened(self, along: _Allowed, sensor: Sensor, position: Cell) -> _Allowed:
        """With the cells to either side. Those out of sight are alike, so one stands for all."""
        if not self._slack.cells:
            return along
        (rows, cells), aside = along, self._slack.cells
        is_near, last = within(cells, position, sensor.range + aside), np.array(self._size) - 1
        # A real vehicle just past the edge is as well within its slack, and as much out of sight.
        may_leave = ((cells < aside) | (cells > last - aside)).any(axis=1) & self._has_no_fence
        unseen = np.unique(rows[~is_near | may_leave])
        near = _Allowed(rows[is_near], cells[is_near])
        for axis in 0, 1:
            near = self._spread(near, axis)
        return _Allowed(
            np.concatenate([unseen, near.rows]),
            np.concatenate([np.full((len(unseen), 2), OUT_OF_SIGHT), near.cells]),
        )

    def _spread(self, allowed: _Allowed, axis: int) -> _Allowed:
        """One axis at a time and without repeats, or a wide slack would cost its square."""
        shape, aside = (len(self._rows), *self._size), self._slack.cells
        places = [column[:, np.newaxis] for column in (allowed.rows, *allowed.cells.T)]
        places[1 + axis] = places[1 + axis] + np.arange(-aside, aside + 1)
        keys = np.sort(np.ravel_multi_index(places, shape, mode="clip"), axis=None)
        rows, *cells = np.unravel_index(keys[np.diff(keys, prepend=-1) > 0], shape)
        return _Allowed(rows, np.column_stack(cells))

    def _locate_along(self, step: int) -> _Allowed:
        each = [self._slack.along(plan, step) for plan in self._plans]
        rows = np.arange(len(each)).repeat([len(cells) for cells in each])
        return _Allowed(rows, np.concatenate(each))


# MERGED:
# The paper's general model (its section II): named hypotheses, and tables of likelihoods.
#
# An agent observes by the first table that is for it and for the cell that it is in. Where there is
# none, it observes nothing and learns nothing.

_STEPS_AT_ONCE = 100_000
_ROUNDING = 1e-9


class _LikelihoodTable:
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


class TabularProblem(Problem):
    def __init__(self, spec: MissionSpec, vehicles: Mapping[int, Vehicle]) -> None:
        problem = spec.problem
        assert problem is not None
        self._vehicles, self._problem = vehicles, problem
        self._priors = {agent.id: agent.prior for agent in spec.agents}
        self._tables = [_LikelihoodTable(table, problem) for table in problem.likelihoods]
        self._words = list(dict.fromkeys(word for table in self._tables for word in table.words))
        self.subjects = dict(enumerate(problem.hypotheses))
        self.hypotheses = NamedHypotheses(len(vehicles), len(self.subjects))
        lowest = float(np.exp(min(self.prior(agent).min() for agent in vehicles)))
        self.log_threshold = self.hypotheses.log_threshold(
            lowest, spec.inference.false_verdict_rate
        )

    def prior(self, agent: int | None = None) -> LogProbs:
        own: Prior | None = None if agent is None else self._priors[agent]
        prior = own or self._problem.prior or dict.fromkeys(self._problem.hypotheses, 1.0)
        chances = np.array([[prior[name] for name in self._problem.hypotheses]])
        logs: LogProbs = np.log(chances / chances.sum())
        return logs

    def observe(self, observer: int, position: Cell, truth: int, draw: float) -> Observation:
        """What it observes under that hypothesis, by a draw from [0, 1)."""
        if (table := self._table_at(observer, position)) is None:
            return {}
        cumulative = table.chances[truth].cumsum()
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
        logs: LogProbs = table.logs[np.newaxis, :, table.columns[observation]]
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

    def _tables_of(self, agent: int) -> list[_LikelihoodTable]:
        return [table for table in self._tables if table.agents is None or agent in table.agents]

    def _table_at(self, agent: int, position: Cell) -> _LikelihoodTable | None:
        cells = np.array([position])
        return next((table for table in self._tables_of(agent) if table.covers(cells)[0]), None)

    def _tables_on_the_lap(self, agent: int) -> set[_LikelihoodTable]:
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
