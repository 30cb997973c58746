"""What the whole team knows of one vehicle."""

from dataclasses import dataclass

from agentd.basics.cells import Box, Cell
from agentd.mission.flight_plan import FlightPlan
from agentd.mission.geography.reach import Reach
from agentd.mission.geography.terrain import Terrain
from agentd.mission.limits import Waypoints
from agentd.mission.plans.plan import Plan
from agentd.mission.plans.routes import Route
from agentd.mission.plugins import make_sensor
from agentd.mission.sensing.sensor import Sensor
from agentd.mission.spec import NOWHERE, AgentSpec, MissionSpec


@dataclass(frozen=True)
class Vehicle:
    planned: Plan
    suspect: Plan
    """Its plan again, if the mission gives no other."""
    sensor: Sensor
    radio: Reach

    @property
    def radio_range(self) -> int:
        return self.radio.bound

    @property
    def routes(self) -> tuple[Route, Route]:
        """The planned and the suspect, for the exact arithmetic that only the grid allows."""
        assert isinstance(self.planned, Route)
        assert isinstance(self.suspect, Route)
        return self.planned, self.suspect

    @property
    def route(self) -> Route:
        return self.routes[0]

    @classmethod
    def of(cls, agent: AgentSpec, spec: MissionSpec, terrain: Terrain) -> "Vehicle":
        sight, waypoints = spec.sight, agent.route or NOWHERE
        sensor = Sensor(
            grid=Box(*map(range, spec.grid_size)),
            range=sight.range if agent.sensor_range is None else agent.sensor_range,
            sigma=sight.sigma if agent.sensor_sigma is None else agent.sensor_sigma,
            miss=sight.miss,
            clutter=sight.clutter,
            terrain=terrain,
        )
        start = agent.start or waypoints[0]
        planned: Plan = (
            FlightPlan(agent.flight, spec.cell_metres, spec.step_seconds)
            if agent.flight
            else route_for(agent, start, waypoints)
        )
        suspect = route_for(agent, start, agent.suspect_route) if agent.suspect_route else planned
        radio = spec.radio.reach(agent.radio_range, terrain, spec.cell_metres)
        return cls(planned, suspect, make_sensor(sensor, sight), radio)


def route_for(agent: AgentSpec, start: Cell, cells: Waypoints) -> Route:
    """As the agent's `motion` reads a list of cells."""
    return Route.of_cells(cells) if agent.motion == "cells" else Route(start, cells)
