"""Who can tell, with its own sensor, whether a vehicle is flying its plan."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from agentd.common.geometry import Box, Cell, Point, cell_of
from agentd.mission.corridor import Corridor
from agentd.mission.coverage import Coverage, Terrain
from agentd.mission.limits import Waypoints
from agentd.mission.plugins import make_sensor
from agentd.mission.routes import Route
from agentd.mission.sensors import Sensor
from agentd.mission.spec import NOWHERE, AgentSpec, MissionSpec

# MERGED:
# What the whole team knows of one vehicle.

OUTLINE_POINTS = 200


@dataclass(frozen=True)
class Vehicle:
    planned: Route
    """For a vehicle on a flight, this only marks the cell of its home."""
    suspect: Route
    """Its planned route again, if the mission gives no other."""
    sensor: Sensor
    radio: Coverage
    corridor: Corridor | None
    """Where it may fly, if it is on a flight."""

    @property
    def radio_range(self) -> int:
        return self.radio.bound

    @property
    def routes(self) -> tuple[Route, Route]:
        return self.planned, self.suspect

    @property
    def route(self) -> Route:
        return self.planned

    @property
    def corners(self) -> list[Point]:
        """Where each leg begins or ends, in cells, from the start to the end of the first lap."""
        if self.corridor is None:
            return list(self.planned.corners)
        flight = self.corridor.flight
        lap = () if flight.repeat_from is None else flight.legs[flight.repeat_from :]
        back_to_the_start = [leg.to for leg in lap if leg.to][:1]
        return [flight.home, *(leg.to for leg in flight.legs if leg.to), *back_to_the_start]

    @cached_property
    def outline(self) -> NDArray[np.float64]:
        """Evenly spaced points along its legs, in cells, as rows of x and y."""
        corners = np.array(self.corners, dtype=np.float64)
        flown = np.hypot(*np.diff(corners, axis=0, prepend=corners[:1]).T).cumsum()
        along = np.linspace(0, flown[-1], OUTLINE_POINTS)
        return np.column_stack([np.interp(along, flown, axis) for axis in corners.T])

    @classmethod
    def of(cls, agent: AgentSpec, spec: MissionSpec, terrain: Terrain) -> "Vehicle":
        sight, waypoints, corridor = spec.sight, agent.route or NOWHERE, None
        team_range = sight.range_cells(spec.cell_metres)
        sensor = Sensor(
            grid=Box(*map(range, spec.grid_size)),
            range=team_range if agent.sensor_range is None else agent.sensor_range,
            sigma=sight.sigma if agent.sensor_sigma is None else agent.sensor_sigma,
            miss=sight.miss,
            clutter=sight.clutter,
            terrain=terrain,
        )
        if agent.flight:
            # The slack is a square, so the corridor must be as wide as its diagonal to hold it.
            slack_metres = math.sqrt(2) * spec.inference.slack.cells * spec.cell_metres
            corridor = Corridor(agent.flight, spec.cell_metres, min_width=slack_metres)
            waypoints = (cell_of(agent.flight.home),)
        start = agent.start or waypoints[0]
        planned = route_for(agent, start, waypoints)
        suspect = route_for(agent, start, agent.suspect_route) if agent.suspect_route else planned
        radio = spec.radio.reach(agent.radio_range, terrain, spec.cell_metres)
        return cls(planned, suspect, make_sensor(sensor, sight), radio, corridor)


def route_for(agent: AgentSpec, start: Cell, cells: Waypoints) -> Route:
    """As the agent's `motion` reads a list of cells."""
    return Route.of_cells(cells) if agent.motion == "cells" else Route(start, cells)


# MERGED:
# Who can tell, with its own sensor, whether a vehicle is flying its plan.


def is_source(observer: Route, reach: Coverage, planned: Route, suspect: Route) -> bool:
    """Whether the observer keeps seeing one of a subject's two cells while they differ."""
    either_way = (planned, suspect), (suspect, planned)
    return any(_sees_apart(observer, reach, seen, other) for seen, other in either_way)


def _sees_apart(observer: Route, reach: Coverage, seen: Route, other: Route) -> bool:
    # Each time that a meeting comes round, the other lap has moved on by a multiple of `stride`.
    stride = math.gcd(math.lcm(observer.period, seen.period), other.period)
    return any(
        other.in_lap(step + shift) != seen.in_lap(step)
        for step in reach.meetings(observer, seen, seen.legs_apart_from(other))
        for shift in range(0, other.period, stride)
    )
