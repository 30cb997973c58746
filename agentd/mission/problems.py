"""The questions that a team can be asked, as priors, likelihoods and sources for the inference.

A problem turns what an agent observes into log-likelihoods, and knows which agents can tell which
hypotheses apart. There are three:

    SuspectRouteProblem   Who is flying a suspect route that the team knows? This is the paper's
                          case study, under joint or factored hypotheses.
    OffPlanProblem        Who has left its plan, for anywhere at all? This takes open hypotheses.
    TabularProblem        Which of a user's own hypotheses is true, given tables of likelihoods?
                          This is the general model of the paper's section II.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from agentd.common.geometry import Cell, Cells, within
from agentd.common.schema import suggest
from agentd.inference.beliefs import ZERO, LogProbs, Mask
from agentd.inference.hypotheses import Hypotheses, NamedHypotheses
from agentd.mission.coverage import is_source
from agentd.mission.routes import PositionTable, Route, RouteBounds
from agentd.mission.sensors import OUT_OF_SIGHT, Observation, Sensor, sightings
from agentd.mission.spec import LikelihoodSpec, MissionSpec, ProblemSpec, RegionSpec
from agentd.mission.vehicle import Vehicle

# A vehicle that is off its plan is seen somewhere in the sensor's window with these chances: the
# first if its plan would have it in sight, and the second if not. Any chances would keep the bound
# on false accusations. These make both an absence and an unexpected sighting count.
_SEEN_IF_DUE, _SEEN_IF_NOT_DUE = 0.5, 0.2

_STEPS_AT_ONCE = 100_000
_ROUNDING = 1e-9


class Problem(ABC):
    """The question that a team has to answer. Its agents are named by id."""

    hypotheses: Hypotheses
    log_threshold: float
    subjects: dict[int, str]
    """The names of what verdicts are on: agents by id, or hypotheses by index."""

    @abstractmethod
    def prior(self, agent: int | None = None) -> LogProbs:
        """Return that agent's local marginals before any reading or, with none, the team's."""

    @abstractmethod
    def log_likelihoods(
        self, observer: int, step: int, position: Cell, observation: Observation
    ) -> LogProbs:
        """Return a new array of the observation's log-likelihoods, shaped like the prior."""

    @abstractmethod
    def find_sources(self) -> Mask:
        """Return what each agent can tell by its own readings, with a row each. It may be slow."""

    @abstractmethod
    def observation_error(self, observation: Observation) -> str | None:
        """Return why no sensor of this mission could give the observation, or None if one could."""

    def observe(
        self, observer: int, position: Cell, truth: Collection[int], draw: float
    ) -> Observation:
        """Return what an agent with no sensor observes, given a uniform draw from [0, 1)."""
        return {}

    def indices(self, truth: Collection[int]) -> list[int]:
        """Return where a flattened belief has exactly these subjects compromised, or true."""
        return self.hypotheses.indices({n for n, j in enumerate(self.subjects) if j in truth})


def create_hypotheses(spec: MissionSpec, team_size: int) -> Hypotheses:
    """Return the mission's kind of hypotheses, for a team of that size."""
    if spec.problem:
        return NamedHypotheses(team_size, len(spec.problem.hypotheses))
    return spec.inference.hypotheses_class(team_size)


def create_problem(
    spec: MissionSpec, vehicles: Mapping[int, Vehicle], sensors: Mapping[int, Sensor]
) -> Problem:
    """Return the mission's problem. The vehicles and their sensors are by id, in order."""
    if spec.problem:
        return TabularProblem(spec, spec.problem, vehicles)
    if spec.inference.hypotheses_class.allows_any_route:
        return OffPlanProblem(spec, vehicles, sensors)
    return SuspectRouteProblem(spec, vehicles, sensors)


class SuspectRouteProblem(Problem):
    """A vehicle flies its route if it is good, and its suspect route if it is compromised."""

    def __init__(
        self, spec: MissionSpec, vehicles: Mapping[int, Vehicle], sensors: Mapping[int, Sensor]
    ) -> None:
        self._spec = spec
        self._vehicles = vehicles
        self._rows = {agent: row for row, agent in enumerate(vehicles)}
        self._sensors = sensors
        self._observes_self = spec.observes_self
        self.subjects = {agent: f"agent {agent}" for agent in vehicles}
        self.hypotheses = create_hypotheses(spec, len(vehicles))
        prior, rate = spec.inference.prior_compromised, spec.inference.false_verdict_rate
        self.log_threshold = self.hypotheses.log_threshold(prior, rate)
        self._prior = np.tile(self._prior_of_one_agent(), (len(vehicles), 1))

    def prior(self, agent: int | None = None) -> LogProbs:
        return self._prior

    def log_likelihoods(
        self, observer: int, step: int, position: Cell, observation: Observation
    ) -> LogProbs:
        """Score the reading of each agent, were that agent compromised and were it good."""
        if observer not in self._sensors:
            return np.zeros((len(self._rows), 2))
        logs = self._score(observer, step, position, sightings(observation))
        if not self._observes_self:
            logs[self._rows[observer]] = 0.0
        return logs

    def find_sources(self) -> Mask:
        """Return observers × subjects."""
        vehicles = list(self._vehicles.values())
        sources = np.zeros((len(vehicles), len(vehicles)), dtype=np.bool_)
        planned, suspect = (RouteBounds(v.routes[n] for v in vehicles) for n in (0, 1))
        for observer, sensor in self._sensors.items():
            i, ours = self._rows[observer], self._vehicles[observer].planned
            near = planned.near(ours, sensor.range) | suspect.near(ours, sensor.range)
            near[i] &= self._observes_self
            for j in np.flatnonzero(near):
                sources[i, j] = self._is_source(ours, sensor, vehicles[j])
        return sources

    def observation_error(self, observation: Observation) -> str | None:
        if isinstance(observation, str):
            return 'readings are cells by agent, as in {"2": [5, 5]}, and not a word'
        strangers = observation.keys() - self._rows.keys()
        return f"there is no agent {min(strangers)} in the mission" if strangers else None

    def _prior_of_one_agent(self) -> list[float]:
        compromised = self._spec.inference.prior_compromised
        return [math.log(compromised), math.log1p(-compromised)]

    def _is_source(self, ours: Route, sensor: Sensor, theirs: Vehicle) -> bool:
        return is_source(ours, sensor.coverage, *theirs.routes)

    @cached_property
    def _positions(self) -> PositionTable:
        return PositionTable(
            [plan for v in self._vehicles.values() for plan in (v.suspect, v.planned)]
        )

    def _cells(self, step: int) -> Cells:
        """Return each agent's suspect cell and its planned cell at that step: agents × 2 × 2."""
        return self._positions.at(step).reshape(-1, 2, 2)

    def _score(
        self, observer: int, step: int, position: Cell, readings: Mapping[int, Cell]
    ) -> LogProbs:
        """Score the reading of each agent, were it in its suspect cell and in its planned one."""
        sensor = self._sensors[observer]
        cells = self._cells(step)
        logs = sensor.log_likelihood_of_nothing(position, cells)
        window = sensor.window(position)
        rows, inside = [], []
        for subject, cell in readings.items():
            if window.contains(cell):
                rows.append(self._rows[subject])
                inside.append(cell)
            else:
                logs[self._rows[subject]] = ZERO
        if inside:
            seen = np.array(rows)
            logs[seen] = sensor.log_likelihoods(position, np.array(inside), cells.take(seen, 0))
        return logs


class _AllowedCells(NamedTuple):
    """The cells in which good vehicles may be, each beside its vehicle's row."""

    rows: NDArray[np.int64]
    cells: Cells


class OffPlanProblem(SuspectRouteProblem):
    """A good vehicle keeps to its plan, within the slack. A compromised one may be anywhere.

    This scores readings of vehicles on routes. `FlightMonitor` judges those that make claims.
    """

    def __init__(
        self, spec: MissionSpec, vehicles: Mapping[int, Vehicle], sensors: Mapping[int, Sensor]
    ) -> None:
        super().__init__(spec, vehicles, sensors)
        self._slack = spec.inference.slack
        self._plans = [vehicle.planned for vehicle in vehicles.values()]
        self._may_leave_grid = bool(spec.local_frame or spec.has_claims)
        self._is_on_route = np.array([[not v.makes_claims] for v in vehicles.values()])
        # In a simulation every observer asks for the same step in turn.
        self._along = lru_cache(maxsize=1)(self._locate_along)

    def find_sources(self) -> Mask:
        if not self._spec.has_claims:
            return super().find_sources()
        outlines = [vehicle.outline for vehicle in self._vehicles.values()]
        sources = np.zeros((len(outlines), len(outlines)), dtype=np.bool_)
        for observer, sensor in self._sensors.items():
            i = self._rows[observer]
            for j, theirs in enumerate(outlines):
                if i != j or self._observes_self:
                    sources[i, j] = sensor.coverage.covers_any(outlines[i], theirs)
        return sources

    def _prior_of_one_agent(self) -> list[float]:
        return [ZERO, 0.0]

    def _is_source(self, ours: Route, sensor: Sensor, theirs: Vehicle) -> bool:
        return sensor.coverage.ever_covers(ours, theirs.planned)

    def _score(
        self, observer: int, step: int, position: Cell, readings: Mapping[int, Cell]
    ) -> LogProbs:
        if not self._is_on_route.any():
            return np.zeros((len(self._rows), 2))
        sensor = self._sensors[observer]
        along = self._along(step)
        by_row = {self._rows[subject]: cell for subject, cell in readings.items()}
        off_plan = self._off_plan(sensor, position, by_row, self._cells(step)[:, 1])
        on_plan = self._on_plan(sensor, position, by_row, self._widened(along, sensor, position))
        return np.where(self._is_on_route, np.column_stack([off_plan, on_plan]), 0.0)

    def _off_plan(
        self, sensor: Sensor, position: Cell, readings: dict[int, Cell], planned: Cells
    ) -> LogProbs:
        """Score each reading, were its subject off its plan."""
        seen = np.where(sensor.covers(position, planned), _SEEN_IF_DUE, _SEEN_IF_NOT_DUE)
        seen = sensor.clutter + (1 - sensor.clutter) * seen
        chances = 1 - seen
        window = sensor.window(position)
        for row, reading in readings.items():
            chances[row] = seen[row] / window.area if window.contains(reading) else 0.0
        with np.errstate(divide="ignore"):
            return np.log(chances)

    def _on_plan(
        self, sensor: Sensor, position: Cell, readings: dict[int, Cell], allowed: _AllowedCells
    ) -> LogProbs:
        """Score each reading by its subject's likeliest allowed cell, which keeps the bound."""
        rows, cells = allowed
        window = sensor.window(position)
        inside = {row: cell for row, cell in readings.items() if window.contains(cell)}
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

    def _widened(self, along: _AllowedCells, sensor: Sensor, position: Cell) -> _AllowedCells:
        """Add the cells to either side. Those out of sight are alike, so one stands for all."""
        if not self._slack.cells:
            return along
        rows, cells = along
        aside = self._slack.cells
        is_near = within(cells, position, sensor.range + aside)
        last = np.array(self._spec.grid_size) - 1
        # A real vehicle just past the edge is as well within its slack, and as much out of sight.
        may_leave = ((cells < aside) | (cells > last - aside)).any(axis=1) & self._may_leave_grid
        unseen = np.unique(rows[~is_near | may_leave])
        near = _AllowedCells(rows[is_near], cells[is_near])
        for axis in range(2):
            near = self._spread(near, axis)
        return _AllowedCells(
            np.concatenate([unseen, near.rows]),
            np.concatenate([np.full((len(unseen), 2), OUT_OF_SIGHT), near.cells]),
        )

    def _spread(self, allowed: _AllowedCells, axis: int) -> _AllowedCells:
        """Widen along one axis and drop repeats. Both at once would cost the slack squared."""
        shape = (len(self._rows), *self._spec.grid_size)
        aside = self._slack.cells
        coordinates = [column[:, np.newaxis] for column in (allowed.rows, *allowed.cells.T)]
        coordinates[1 + axis] = coordinates[1 + axis] + np.arange(-aside, aside + 1)
        keys = np.sort(np.ravel_multi_index(coordinates, shape, mode="clip"), axis=None)
        rows, *cells = np.unravel_index(keys[np.diff(keys, prepend=-1) > 0], shape)
        return _AllowedCells(rows, np.column_stack(cells))

    def _locate_along(self, step: int) -> _AllowedCells:
        """Return the cells of each plan that the slack in time allows at that step."""
        each = [self._slack.along(plan, step) for plan in self._plans]
        rows = np.arange(len(each)).repeat([len(cells) for cells in each])
        return _AllowedCells(rows, np.concatenate(each))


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
