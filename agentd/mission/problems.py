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
from agentd.inference.open_test import STRAY_CHANCE
from agentd.mission.coverage import Coverage, is_source, would_miss
from agentd.mission.routes import PositionTable, Route, RouteBounds
from agentd.mission.sensors import OUT_OF_SIGHT, Observation, Sensor, sightings
from agentd.mission.spec import LikelihoodSpec, MissionSpec, ProblemSpec, RegionSpec
from agentd.mission.vehicle import Vehicle

SUSPECT, PLAN, LATE = range(3)
"""The routes that are scored under joint and factored hypotheses. Open ones have only the plan."""

_STEPS_AT_ONCE = 100_000
_ROUNDING = 1e-9


class Problem(ABC):
    """The question that a team has to answer. Its agents are named by id."""

    hypotheses: Hypotheses
    log_threshold: float
    log_margin: float
    """No verdict comes before the readings have moved a belief's odds by this much."""
    subjects: dict[int, str]
    """The names of what verdicts are on: agents by id, or hypotheses by index."""

    @abstractmethod
    def prior(self, agent: int | None = None) -> LogProbs:
        """Return that agent's local marginals before any reading or, with none, the team's."""

    @abstractmethod
    def log_likelihoods(
        self, observer: int, step: int, position: Cell, observation: Observation
    ) -> LogProbs:
        """Return a new array of the observation's log-likelihoods by the model.

        Unless the hypotheses are open, it is shaped like the prior.
        """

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


class RouteScores(NamedTuple):
    """One step's readings by a grid sensor, scored against each vehicle's routes."""

    sensor: Sensor
    position: Cell
    window_area: int
    of_reading: LogProbs
    """The log-likelihood of each reading, as subjects × routes."""
    of_nothing: LogProbs
    """The same, had every reading been of nothing."""
    seen: NDArray[np.int64]
    """The rows of the subjects that were seen inside the sensor's window."""
    cells: Cells
    """Where each of those was seen."""
    beyond: list[int]
    """The rows of the subjects that were seen outside the window, which is impossible."""
    unscored: list[int]
    """The rows whose scores mean nothing. They include those."""


class RouteProblem(Problem):
    """Agents watch each other with grid sensors, and each may be on one of its routes."""

    def __init__(
        self, spec: MissionSpec, vehicles: Mapping[int, Vehicle], sensors: Mapping[int, Sensor]
    ) -> None:
        self._spec = spec
        self._vehicles = vehicles
        self._rows = {agent: row for row, agent in enumerate(vehicles)}
        self._sensors = sensors
        self._observes_self = spec.observes_self
        self._claimants = {row for row, v in enumerate(vehicles.values()) if v.makes_claims}
        self.subjects = {agent: f"agent {agent}" for agent in vehicles}
        self.hypotheses = create_hypotheses(spec, len(vehicles))
        prior, rate = spec.inference.prior_compromised, spec.inference.false_verdict_rate
        self.log_threshold = self.hypotheses.log_threshold(prior, rate)
        self._prior = np.tile(self._prior_of_one_agent(), (len(vehicles), 1))
        self.log_margin = self._prior[self._prior > ZERO].min() - self.log_threshold

    def prior(self, agent: int | None = None) -> LogProbs:
        return self._prior

    def log_likelihoods(
        self, observer: int, step: int, position: Cell, observation: Observation
    ) -> LogProbs:
        if (scores := self.score(observer, step, position, observation)) is None:
            return np.zeros_like(self._prior)
        logs = scores.of_reading[:, :LATE]
        logs[scores.unscored] = 0.0
        logs[scores.beyond] = ZERO
        return logs

    def score(
        self, observer: int, step: int, position: Cell, observation: Observation
    ) -> RouteScores | None:
        """Score the readings, or return None if there is no grid sensor or nobody on a route."""
        if observer not in self._sensors or len(self._claimants) == len(self._rows):
            return None
        sensor = self._sensors[observer]
        window = sensor.window(position)
        unscored = [*self._claimants, *([] if self._observes_self else [self._rows[observer]])]
        rows, inside, beyond = [], [], []
        for subject, cell in sightings(observation).items():
            if window.contains(cell):
                rows.append(self._rows[subject])
                inside.append(cell)
            elif self._rows[subject] not in unscored:
                beyond.append(self._rows[subject])
        seen, cells = np.array(rows, np.int64), np.array(inside, np.int64)
        logs = self._score(sensor, step, position, seen, cells)
        return RouteScores(
            sensor, position, window.area, *logs, seen, cells, beyond, unscored + beyond
        )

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
                sources[i, j] = self.is_source(ours, sensor.coverage, *vehicles[j].routes)
        return sources

    def observation_error(self, observation: Observation) -> str | None:
        if isinstance(observation, str):
            return 'readings are cells by agent, as in {"2": [5, 5]}, and not a word'
        strangers = observation.keys() - self._rows.keys()
        return f"there is no agent {min(strangers)} in the mission" if strangers else None

    @abstractmethod
    def _prior_of_one_agent(self) -> list[float]:
        """Return the log-probabilities that an agent is compromised, and that it is good."""

    @abstractmethod
    def is_source(self, ours: Route, coverage: Coverage, planned: Route, suspect: Route) -> bool:
        """Return whether a sensor on our route keeps telling us of a vehicle with those routes."""

    @abstractmethod
    def _score(
        self, sensor: Sensor, step: int, position: Cell, seen: NDArray[np.int64], readings: Cells
    ) -> tuple[LogProbs, LogProbs]:
        """Return `of_reading` and `of_nothing`, given the readings of the `seen` rows."""


class SuspectRouteProblem(RouteProblem):
    """A vehicle flies its route if it is good, and its suspect route if it is compromised."""

    def _prior_of_one_agent(self) -> list[float]:
        compromised = self._spec.inference.prior_compromised
        return [math.log(compromised), math.log1p(-compromised)]

    def is_source(self, ours: Route, coverage: Coverage, planned: Route, suspect: Route) -> bool:
        return is_source(ours, coverage, planned, suspect)

    @cached_property
    def _positions(self) -> PositionTable:
        """Each vehicle's suspect route, its plan, and its `LATE` route.

        One that turns late joins its suspect lap out of step. Of all those timings, the one nearest
        to its plan is the hardest to notice. If there is none, the plan stands in for it.
        """
        routes = []
        for vehicle in self._vehicles.values():
            late = vehicle.suspect.joined_from(vehicle.planned)
            routes += [vehicle.suspect, vehicle.planned, late or vehicle.planned]
        return PositionTable(routes)

    def _score(
        self, sensor: Sensor, step: int, position: Cell, seen: NDArray[np.int64], readings: Cells
    ) -> tuple[LogProbs, LogProbs]:
        """Score the reading of each agent, were it on each of its three routes."""
        cells = self._positions.at(step).reshape(-1, 3, 2)
        of_nothing = sensor.log_likelihood_of_nothing(position, cells)
        logs = of_nothing.copy()
        if len(seen):
            logs[seen] = sensor.log_likelihoods(position, readings, cells.take(seen, 0))
        return logs, of_nothing


class _AllowedCells(NamedTuple):
    """The cells in which good vehicles may be, each beside its vehicle's row."""

    rows: NDArray[np.int64]
    cells: Cells


class OffPlanProblem(RouteProblem):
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

    def is_source(self, ours: Route, coverage: Coverage, planned: Route, suspect: Route) -> bool:
        """A source must be able to tell that the vehicle has simply gone."""
        width, height = self._spec.grid_size
        last_cell = None if self._may_leave_grid else (width - 1, height - 1)
        return would_miss(ours, coverage, planned, self._slack, last_cell)

    def _score(
        self, sensor: Sensor, step: int, position: Cell, seen: NDArray[np.int64], readings: Cells
    ) -> tuple[LogProbs, LogProbs]:
        """Score each reading by its subject's likeliest allowed cell, which keeps the bound."""
        rows, cells = self._widened(self._along(step), sensor, position)
        logs = sensor.log_likelihood_of_nothing(position, cells)
        of_nothing = self._likeliest(rows, logs)
        if len(seen):
            read = np.full((len(self._rows), 2), -1)
            read[seen] = readings
            is_seen = read[rows, 0] >= 0
            pairs = read[rows[is_seen]], cells[is_seen, np.newaxis]
            logs[is_seen] = sensor.log_likelihoods(position, *pairs)[:, 0]
        return self._likeliest(rows, logs), of_nothing

    def _likeliest(self, rows: NDArray[np.int64], logs: LogProbs) -> LogProbs:
        """Return the highest of each row's log-likelihoods, as a column."""
        likeliest = np.full(len(self._rows), ZERO)
        np.maximum.at(likeliest, rows, logs)
        return likeliest[:, np.newaxis]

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
