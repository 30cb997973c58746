"""How far a team is from converging within its mission: fast, for a search to steer by.

This looks at a stretch of steps where `check` looks at all. Sources must see their subjects in the
first half, and be heard in the second. What it finds does recur, so a team that lacks nothing here
passes `check`.
"""

import copy

import numpy as np

from agentd.cells import within
from radio_emulator.scenario import Scenario
from skyjury.planning.conditions import can_rely_on_peers, sources_needed
from skyjury.planning.patrol import Patrol

_MAX_STEPS = 1000


class Rehearsal:
    def __init__(self, scenario: Scenario, patrols: list[Patrol]) -> None:
        """The patrols are in order of id."""
        vehicles, size = scenario.mission.vehicles.values(), len(patrols)
        self._scenario, self.patrols = scenario, list(patrols)
        self._sensor_ranges = np.array([[vehicle.sensor.range] for vehicle in vehicles])
        self._radio_ranges = np.array([[vehicle.radio_range] for vehicle in vehicles])
        longest = max(patrol.planned.period for patrol in patrols)
        span = max(min(scenario.steps, _MAX_STEPS), 2 * longest)
        self._half = min(span, _MAX_STEPS) // 2
        first = min(max(patrol.planned.lap_start for patrol in patrols), span // 4)
        self._steps = np.linspace(first, span, 2 * self._half, dtype=np.int64)
        self._planned = np.array([patrol.planned.track(self._steps) for patrol in patrols])
        self._suspect = np.array([patrol.suspect.track(self._steps) for patrol in patrols])
        self._sources = np.zeros((size, size), dtype=np.bool_)
        self._hears = np.zeros((size, size, self._half), dtype=np.bool_)
        for agent in range(size):
            self._review(agent)

    @property
    def lap_cells(self) -> int:
        return sum(patrol.lap_cells for patrol in self.patrols)

    def amended(self, agent: int, patrol: Patrol) -> "Rehearsal":
        other = copy.copy(self)
        for name in "patrols", "_planned", "_suspect", "_sources", "_hears":
            setattr(other, name, getattr(self, name).copy())
        other.patrols[agent] = patrol
        other._planned[agent] = patrol.planned.track(self._steps)
        other._suspect[agent] = patrol.suspect.track(self._steps)
        other._review(agent)
        return other

    def shortfall(self) -> int:
        """How many sightings or contacts are missing, by each agent's nearer way to converge."""
        scenario, sources = self._scenario, self._sources
        ways = []
        if scenario.sensor.observe_self:
            ways.append((~sources).sum(axis=1))
        if can_rely_on_peers(scenario):
            at_once = scenario.inference.algorithm == "sdht"
            hears = self._hears if at_once else self._hears.any(axis=2, keepdims=True)
            heard = sources.T.astype(np.float32) @ hears  # listeners × subjects × steps
            ways.append((sources_needed(scenario) - heard).clip(min=0).sum(axis=1).min(axis=1))
        return int(np.min(ways, axis=0).sum())

    def _review(self, agent: int) -> None:
        """Work out afresh whom this agent sees and hears, and who sees and hears it."""
        half, reach = self._half, self._sensor_ranges
        planned, suspect, later = (
            self._planned[:, :half],
            self._suspect[:, :half],
            self._planned[:, half:],
        )
        apart = ~within(planned, suspect, 0)
        here, astray = planned[agent], suspect[agent]
        sees = within(planned, here, reach[agent]) | within(suspect, here, reach[agent])
        is_seen = within(planned, here, reach) | within(planned, astray, reach)
        self._sources[agent] = (sees & apart).any(axis=1)
        self._sources[:, agent] = (is_seen & apart[agent]).any(axis=1)
        self._sources[agent, agent] &= self._scenario.sensor.observe_self
        self._hears[agent] = within(later, later[agent], self._radio_ranges)
        self._hears[:, agent] = within(later, later[agent], self._radio_ranges[agent])
