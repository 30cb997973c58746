"""The paper's case study: who is compromised, from where each vehicle is seen."""

import math
from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np

from agentd.basics.cells import Cell, Cells, Observation, sightings
from agentd.inference.beliefs import ZERO, Logs, Mask
from agentd.inference.hypotheses import (
    FactoredHypotheses,
    Hypotheses,
    JointHypotheses,
    OpenHypotheses,
)
from agentd.mission.plans.routes import Laps
from agentd.mission.plans.timetable import Timetable
from agentd.mission.problems.problem import Problem
from agentd.mission.sensing.sources import is_source
from agentd.mission.spec import MissionSpec
from agentd.mission.vehicle import Vehicle

_KINDS: dict[str, Callable[[int], Hypotheses]] = {
    "joint": JointHypotheses,
    "factored": FactoredHypotheses,
    "open": OpenHypotheses,
}


class KnownRoutes(Problem):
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

    def prior(self, agent: int | None = None) -> Logs:
        compromised = self._spec.inference.prior_compromised
        return np.tile([math.log(compromised), math.log1p(-compromised)], (len(self._rows), 1))

    def log_likelihoods(
        self, observer: int, step: int, position: Cell, observation: Observation
    ) -> Logs:
        """Of the reading of each agent, were that agent compromised and were it good."""
        logs = self._weigh(observer, step, position, sightings(observation))
        if not self._observes_self:
            logs[self._rows[observer]] = 0.0
        return logs

    def find_sources(self) -> Mask:
        """Observers × subjects."""
        vehicles = list(self._vehicles.values())
        sources = np.zeros((len(vehicles), len(vehicles)), dtype=np.bool_)
        planned, suspect = (Laps(v.routes[n] for v in vehicles) for n in (0, 1))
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
    def _timetable(self) -> Timetable:
        return Timetable([plan for v in self._vehicles.values() for plan in (v.suspect, v.planned)])

    def _cells(self, step: int) -> Cells:
        """Agents × the cells in which each may be."""
        return self._timetable.at(step).reshape(-1, 2, 2)

    def _weigh(
        self, observer: int, step: int, position: Cell, readings: Mapping[int, Cell]
    ) -> Logs:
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
