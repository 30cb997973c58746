"""How far a team is from converging, as a number for a search to steer by."""

import copy
from abc import ABC, abstractmethod
from typing import Self

import numpy as np

from agentd.cells import within
from agentd.mission.routes import ever_meet
from agentd.mission.sources import is_source
from radio_emulator.scenario import Scenario
from skyjury.planning.conditions import can_rely_on_peers, sources_needed
from skyjury.planning.patrol import Patrol

_MAX_STEPS = 1000


class Appraisal(ABC):
    def __init__(self, scenario: Scenario, patrols: list[Patrol], occasions: int) -> None:
        """The patrols are in order of id. Who hears whom is kept for that many occasions."""
        vehicles, size = scenario.mission.vehicles.values(), len(patrols)
        self._scenario, self.patrols = scenario, list(patrols)
        self._sensor_ranges = np.array([[vehicle.sensor.range] for vehicle in vehicles])
        self._radio_ranges = np.array([[vehicle.radio_range] for vehicle in vehicles])
        self._sources = np.zeros((size, size), dtype=np.bool_)
        self._hears = np.zeros((size, size, occasions), dtype=np.bool_)
        for agent in range(size):
            self._review(agent)

    @property
    def lap_cells(self) -> int:
        return sum(patrol.lap_cells for patrol in self.patrols)

    def amended(self, agent: int, patrol: Patrol) -> Self:
        other = copy.copy(self)
        for name, value in vars(self).items():
            if isinstance(value, list | np.ndarray):
                setattr(other, name, value.copy())
        other.patrols[agent] = patrol
        other._review(agent)
        return other

    def shortfall(self) -> int:
        """How many sightings or contacts are missing, by each agent's nearer way to converge."""
        scenario, sources = self._scenario, self._sources.copy()
        ways = []
        if scenario.sensor.observe_self:
            ways.append((~sources).sum(axis=1))
        else:
            np.fill_diagonal(sources, False)
        if can_rely_on_peers(scenario):
            at_once = scenario.inference.algorithm == "sdht"
            hears = self._hears if at_once else self._hears.any(axis=2, keepdims=True)
            heard = sources.T.astype(np.float32) @ hears  # listeners × subjects × occasions
            ways.append((sources_needed(scenario) - heard).clip(min=0).sum(axis=1).min(axis=1))
        return int(np.min(ways, axis=0).sum())

    @abstractmethod
    def _review(self, agent: int) -> None:
        """Work out afresh whom this agent sees and hears, and who sees and hears it."""


class InTime(Appraisal):
    """Sources must see their subjects in the mission's first half, and be heard in its second.

    What happens then does recur, so a team that lacks nothing here passes `check`.
    """

    def __init__(self, scenario: Scenario, patrols: list[Patrol]) -> None:
        longest = max(patrol.planned.period for patrol in patrols)
        span = max(min(scenario.steps, _MAX_STEPS), 2 * longest)
        self._half = min(span, _MAX_STEPS) // 2
        first = min(max(patrol.planned.lap_start for patrol in patrols), span // 4)
        self._steps = np.linspace(first, span, 2 * self._half, dtype=np.int64)
        self._planned = np.array([patrol.planned.track(self._steps) for patrol in patrols])
        self._suspect = np.array([patrol.suspect.track(self._steps) for patrol in patrols])
        super().__init__(scenario, patrols, self._half)

    def _review(self, agent: int) -> None:
        self._planned[agent] = self.patrols[agent].planned.track(self._steps)
        self._suspect[agent] = self.patrols[agent].suspect.track(self._steps)
        half, reach = self._half, self._sensor_ranges
        planned, suspect = self._planned[:, :half], self._suspect[:, :half]
        apart = ~within(planned, suspect, 0)
        here, astray = planned[agent], suspect[agent]
        sees = within(planned, here, reach[agent]) | within(suspect, here, reach[agent])
        is_seen = within(planned, here, reach) | within(planned, astray, reach)
        self._sources[agent] = (sees & apart).any(axis=1)
        self._sources[:, agent] = (is_seen & apart[agent]).any(axis=1)
        later = self._planned[:, half:]
        self._hears[agent] = within(later, later[agent], self._radio_ranges)
        self._hears[:, agent] = within(later, later[agent], self._radio_ranges[agent])


class InTheLimit(Appraisal):
    """However long it takes. This is ADHT's condition exactly, and for SDHT only a guide."""

    def __init__(self, scenario: Scenario, patrols: list[Patrol]) -> None:
        super().__init__(scenario, patrols, occasions=1)

    def _review(self, agent: int) -> None:
        for other in range(len(self.patrols)):
            for i, j in {(agent, other), (other, agent)}:
                ours, theirs = self.patrols[i].planned, self.patrols[j]
                sight, call = self._sensor_ranges[i].item(), self._radio_ranges[j].item()
                self._sources[i, j] = is_source(ours, sight, theirs.planned, theirs.suspect)
                self._hears[i, j] = ever_meet(ours, theirs.planned, call)
