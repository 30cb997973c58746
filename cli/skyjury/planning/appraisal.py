"""How far a team is from converging, as a number for a search to steer by."""

import copy
from abc import ABC, abstractmethod
from typing import Self

import numpy as np

from agentd.basics.cells import within
from agentd.mission.sensing.sources import is_source
from radio_emulator.scenario import Scenario
from skyjury.planning.conditions import can_rely_on_peers, sources_needed
from skyjury.planning.patrol import Patrol
from skyjury.planning.quorums import sources_heard
from skyjury.planning.relays import spread

_MAX_STEPS = 1000


class Appraisal(ABC):
    def __init__(self, scenario: Scenario, patrols: list[Patrol], occasions: int) -> None:
        """The patrols are in order of id. Who hears whom is kept for that many occasions."""
        vehicles, size = scenario.mission.vehicles.values(), len(patrols)
        self._scenario, self.patrols = scenario, list(patrols)
        self._is_open = scenario.inference.hypotheses == "open"
        self._sensor_ranges = np.array([[vehicle.sensor.range] for vehicle in vehicles])
        self._radio_ranges = np.array([[vehicle.radio.cells] for vehicle in vehicles])
        self._sights = tuple(vehicle.sensor.reach for vehicle in vehicles)
        self._radios = tuple(vehicle.radio for vehicle in vehicles)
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
        if not scenario.sight.observe_self:
            np.fill_diagonal(sources, False)
        if not can_rely_on_peers(scenario):
            return int((~sources).sum())
        needed = sources_needed(scenario)
        if scenario.inference.algorithm == "witness":
            contacts = self._hears[:, :, 0] & ~np.eye(len(sources), dtype=np.bool_)
            knows, informed = spread(sources, contacts, needed)
            return int((needed - informed)[~knows].sum())
        # Listeners × occasions × subjects.
        missing = (needed - sources_heard(self._hears.swapaxes(1, 2), sources)).clip(min=0)
        if scenario.inference.hypotheses == "factored":
            return int(missing.min(axis=1)[~sources].sum())
        by_peers, by_sight = missing.sum(axis=2).min(axis=1), (~sources).sum(axis=1)
        return int(
            (np.minimum(by_peers, by_sight) if scenario.sight.observe_self else by_peers).sum()
        )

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
        self._at_once = scenario.inference.algorithm == "sdht"
        super().__init__(scenario, patrols, self._half if self._at_once else 1)

    def _review(self, agent: int) -> None:
        self._planned[agent] = self.patrols[agent].planned.track(self._steps)
        self._suspect[agent] = self.patrols[agent].suspect.track(self._steps)
        half, reach = self._half, self._sensor_ranges
        planned = self._planned[:, :half]
        suspect = planned if self._is_open else self._suspect[:, :half]
        apart = ~within(planned, suspect, 0) | self._is_open
        here, astray = planned[agent], suspect[agent]
        sight, radio = self._sights[agent], self._radios[agent]
        sees = sight.covers(planned, here) | sight.covers(suspect, here)
        is_seen = sight.covers(planned, here, reach) | sight.covers(planned, astray, reach)
        self._sources[agent] = (sees & apart).any(axis=1)
        self._sources[:, agent] = (is_seen & apart[agent]).any(axis=1)
        later = self._planned[:, half:]
        hears = radio.covers(later, later[agent], self._radio_ranges)
        is_heard = radio.covers(later, later[agent])
        self._hears[agent] = hears if self._at_once else hears.any(axis=1, keepdims=True)
        self._hears[:, agent] = is_heard if self._at_once else is_heard.any(axis=1, keepdims=True)


class InTheLimit(Appraisal):
    """However long it takes. This is ADHT's condition exactly, and for SDHT only a guide."""

    def __init__(self, scenario: Scenario, patrols: list[Patrol]) -> None:
        super().__init__(scenario, patrols, occasions=1)

    def _review(self, agent: int) -> None:
        for other in range(len(self.patrols)):
            for i, j in {(agent, other), (other, agent)}:
                ours, theirs = self.patrols[i].planned, self.patrols[j]
                sight, call = self._sights[i], self._radios[j]
                self._sources[i, j] = (
                    sight.ever_joins(ours, theirs.planned)
                    if self._is_open
                    else is_source(ours, sight, theirs.planned, theirs.suspect)
                )
                self._hears[i, j] = call.ever_joins(ours, theirs.planned)
