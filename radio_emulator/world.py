"""Where every vehicle really is, and what its sensor reads."""

from functools import lru_cache

import numpy as np

from agentd.cells import Cell, Cells
from agentd.dice import Dice, Stream
from agentd.mission.routes import Route
from agentd.wire.testbed import Sensing
from radio_emulator.scenario import AdversarySpec, Scenario


class World:
    """Every answer follows from the scenario and the step alone, so steps may come in any order."""

    def __init__(self, scenario: Scenario) -> None:
        self._mission = scenario.mission
        self._dice = Dice(scenario.seed, Stream.SENSORS)
        self._departures = {
            a.agent: (a.from_step, self._departure(a)) for a in scenario.adversaries
        }
        self.positions = lru_cache(maxsize=64)(self._positions)

    def position(self, agent: int, step: int) -> Cell:
        if agent in self._departures:
            from_step, route = self._departures[agent]
            if step >= from_step:
                return route.at(step - from_step)
        return self._mission.vehicles[agent].planned.at(step)

    def sense(self, agent: int, step: int) -> Sensing:
        mission, position = self._mission, self.position(agent, step)
        sensor = mission.vehicles[agent].sensor
        by_row = sensor.read(position, self.positions(step), self._dice.roll(agent, step))
        readings = {
            mission.ids[row]: cell
            for row, cell in by_row.items()
            if mission.watches(agent, mission.ids[row])
        }
        return Sensing(step, position, readings)

    def _positions(self, step: int) -> Cells:
        """Of all agents, in order of id."""
        return np.array([self.position(agent, step) for agent in self._mission.ids])

    def _departure(self, adversary: AdversarySpec) -> Route:
        """The route that an adversary flies, from wherever its plan has taken it when it turns."""
        agent = self._mission.spec.agents[self._mission.index[adversary.agent]]
        origin = self._mission.vehicles[agent.id].planned.at(adversary.from_step)
        return Route(origin, adversary.route or agent.suspect_route)
