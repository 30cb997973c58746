"""Where every vehicle really is, and what its sensor and its navigation read."""

import math
from dataclasses import replace
from functools import lru_cache

import msgspec
import numpy as np
from numpy.typing import NDArray

from agentd.agent.report import StepInput
from agentd.common.geometry import Box, Cell, Cells, Points, Position, cell_of, point_array
from agentd.common.rng import KeyedRng, RandomStream
from agentd.mission.flight_plan import LegSpec
from agentd.mission.problems import TabularProblem
from agentd.mission.routes import Route
from agentd.mission.sensors import OUT_OF_SIGHT, Observation
from agentd.mission.trajectory import SimulatedFlight
from agentd.mission.vehicle import route_for
from radio_emulator.drift import DriftingFlight, DriftingRoute, DriftSpec
from radio_emulator.events import (
    FixEvent,
    MoveEvent,
    PlacementEvent,
    PowerEvent,
    RetaskEvent,
    Timeline,
)
from radio_emulator.radio.propagation import Topology
from radio_emulator.scenario import AdversarySpec, Scenario


class World:
    """Every answer follows from the scenario, events and step, so steps may come in any order."""

    def __init__(self, scenario: Scenario) -> None:
        mission = scenario.mission
        self._scenario, self._mission = scenario, mission
        self._sensor_rng = KeyedRng(scenario.truth.seed, RandomStream.SENSORS)
        self._grid = Box(*map(range, scenario.spec.grid_size))
        self._drift_rng = rng = KeyedRng(scenario.truth.seed, RandomStream.DRIFT)
        self.timeline = Timeline(
            event for event in scenario.truth.events if not isinstance(event, PowerEvent)
        )
        self._retasked_routes = lru_cache(maxsize=None)(self._retask_route)
        self._retasked_flights = lru_cache(maxsize=1024)(self._retask_flight)
        self._drifting_routes = {
            agent: DriftingRoute(vehicle.planned, scenario.truth.drift, rng, agent)
            for agent, vehicle in mission.vehicles.items()
            if scenario.truth.drift and not vehicle.corridor
        }
        self._flights = {
            agent: DriftingFlight(
                each.flight, scenario.spec, scenario.truth.drift or DriftSpec(), rng, agent
            )
            for agent, each in mission.corridors.items()
        }
        self._departures = {
            a.agent: (a.from_step, *self._departure(a))
            for a in scenario.truth.adversaries
            if a.agent not in self._flights
            and (a.route or mission.spec.agents[mission.index[a.agent]].suspect_route)
        }
        self._diversions = {
            a.agent: (a.from_step, self._diversion(a))
            for a in scenario.truth.adversaries
            if a.agent in self._flights and a.route
        }
        truth = scenario.truth.sensor.overrides
        self._sensors = {
            agent: replace(vehicle.sensor, **truth) if truth else vehicle.sensor  # type: ignore[arg-type]
            for agent, vehicle in mission.vehicles.items()
        }
        self._located = lru_cache(maxsize=64)(self._locate)
        self._flown = lru_cache(maxsize=64)(self._locate_flights)
        self._sights = lru_cache(maxsize=4)(self._set_for_sensors)
        self.topology = Topology(
            scenario.spec.radio,
            scenario.truth.radio,
            {agent: vehicle.radio for agent, vehicle in mission.vehicles.items()},
            self.positions,
            mission.step_ns,
            heights=self._heights if self._flights else None,
            timeline=self.timeline,
            cell_metres=scenario.spec.cell_metres,
            seed=scenario.truth.seed,
        )

    def positions(self, step: int) -> Points:
        """Return every agent's x and y in cells, in order of id. Flights' are fractions."""
        return self._located(step, self.timeline.revision)

    def position(self, agent: int, step: int) -> Cell | None:
        """Return the cell that a vehicle is in, on the grid or off it, or None if it has no fix."""
        if agent in self._flights:
            position = self.position_in_metres(agent, step)
            return position and cell_of(position.in_cells(self._scenario.spec.cell_metres))
        if placement := self.timeline.placement_of(agent, step):
            return cell_of(placement.to) if placement.to else None
        if agent in self._departures:
            from_step, route, its_step_zero = self._departures[agent]
            if step >= from_step:
                return route.at(step - its_step_zero)
        return self._on_its_route(agent, step)

    def position_in_metres(self, agent: int, step: int) -> Position | None:
        """Return where a vehicle on a flight is. It is None for any other, or if it has no fix."""
        return self._flown(step, self.timeline.revision).get(agent)

    def sense(self, agent: int, step: int) -> StepInput:
        position = self.position(agent, step)
        navigation = self._navigation(agent, step) if agent in self._flights else None
        if position is None or not self._grid.contains(position):
            return StepInput(step, None, None, (), navigation)
        # Its telemetry is lost, and not the vehicle: a reading of nothing would accuse it.
        unwatched = self._sights(step, self.timeline.revision)[1]
        readings = self._observe(agent, step, position)
        return StepInput(step, position, readings, unwatched, navigation)

    def _navigation(self, agent: int, step: int) -> Position | None:
        """A `fix` is what a real vehicle's navigation said, and already has its errors."""
        position, event = (
            self.position_in_metres(agent, step),
            self.timeline.placement_of(agent, step),
        )
        if position is None or isinstance(event, FixEvent):
            return position
        return self._flights[agent].as_navigated(position, step)

    def _on_its_route(self, agent: int, step: int) -> Cell:
        if retask := self.timeline.retask_of(agent, step):
            return self._retasked_routes(agent, retask).at(step, self._scenario.spec.grid_size)
        if drifting := self._drifting_routes.get(agent):
            return drifting.at(step, self._scenario.spec.grid_size)
        return self._mission.vehicles[agent].planned.at(step)

    def _retask_route(self, agent: int, retask: RetaskEvent) -> DriftingRoute:
        """Return the new route, which keeps to the sortie's steps as the first did."""
        assert retask.route is not None
        spec = self._mission.spec.agents[self._mission.index[agent]]
        route = route_for(spec, retask.route[0], retask.route)
        return DriftingRoute(
            route, self._scenario.truth.drift or DriftSpec(), self._drift_rng, agent
        )

    def _flight_at(self, agent: int, step: int) -> DriftingFlight:
        """Return the flight that the vehicle has been given, as of that step."""
        if retask := self.timeline.retask_of(agent, step):
            return self._retasked_flights(agent, retask, self.timeline.revision)
        return self._flights[agent]

    def _retask_flight(self, agent: int, retask: RetaskEvent, revision: int) -> DriftingFlight:
        """Return the new flight, from where the vehicle is. `revision` is for the cache's key."""
        assert retask.flight is not None
        step, scenario = retask.first_step - 1, self._scenario
        event, here = self.timeline.placement_of(agent, step), self._flight_at(agent, step).at(step)
        here = self._as_placed_by(event, here) if event else here
        drift, rng = scenario.truth.drift or DriftSpec(), self._drift_rng
        return DriftingFlight(retask.flight, scenario.spec, drift, rng, agent, (step, here))

    def _on_its_flight(self, agent: int, step: int) -> Position | None:
        event = self.timeline.placement_of(agent, step)
        if isinstance(event, FixEvent) and not event.to:
            return None
        from_step, diversion = self._diversions.get(agent, (0, None))
        if diversion and step >= from_step:
            position = diversion.at((step - from_step) * self._scenario.spec.step_seconds)
        else:
            position = self._flight_at(agent, step).at(step)
        return self._as_placed_by(event, position) if event else position

    def _as_placed_by(self, event: PlacementEvent, position: Position) -> Position:
        if not event.to:
            return position
        cell_metres = self._scenario.spec.cell_metres
        keeps_altitude = isinstance(event, MoveEvent) and event.altitude_metres is None
        altitude = position.z if keeps_altitude else event.altitude_metres
        return Position(event.to[0] * cell_metres, event.to[1] * cell_metres, altitude)

    def _observe(self, agent: int, step: int, position: Cell) -> Observation:
        mission, rng = self._mission, self._sensor_rng.generator(agent, step)
        if isinstance(mission.problem, TabularProblem):
            (truth,) = self._scenario.truth_at(step)
            return mission.problem.observe(agent, position, truth, rng.random())
        cells, unwatched = self._sights(step, self.timeline.revision)
        if self._flights:  # The sensor's range holds upwards and downwards too.
            heights = self._heights(step, unknown=math.nan)
            is_too_far = abs(heights - heights[mission.index[agent]]) > self._sensors[agent].range
            cells = np.where(is_too_far[:, np.newaxis], OUT_OF_SIGHT, cells)
        by_row = self._sensors[agent].draw(position, cells, rng)
        return {
            subject: cell
            for row, cell in by_row.items()
            if mission.watches(agent, subject := mission.ids[row]) and subject not in unwatched
        }

    def _heights(self, step: int, unknown: float = 0.0) -> NDArray[np.float64]:
        """Return every agent's altitude in cells, in order of id."""
        flown = self._flown(step, self.timeline.revision)
        positions = (flown.get(agent) for agent in self._mission.ids)
        metres = [unknown if at is None or at.z is None else at.z for at in positions]
        return np.divide(metres, self._scenario.spec.cell_metres)

    def _locate_flights(self, step: int, revision: int) -> dict[int, Position | None]:
        """`revision` is only a part of the cache's key, here and in the next two methods."""
        return {agent: self._on_its_flight(agent, step) for agent in self._flights}

    def _locate(self, step: int, revision: int) -> Points:
        flown, cell_metres = self._flown(step, revision), self._scenario.spec.cell_metres
        points = (
            position.in_cells(cell_metres)
            if (position := flown.get(agent))
            else self.position(agent, step)
            for agent in self._mission.ids
        )
        return point_array(points)

    def _set_for_sensors(self, step: int, revision: int) -> tuple[Cells, tuple[int, ...]]:
        """The cells, with any vehicle that is off the grid out of all sight; and who is nowhere."""
        points, ids = np.floor(self.positions(step) + 0.5), np.array(self._mission.ids)
        is_on_grid = ((points >= 0) & (points < self._scenario.spec.grid_size)).all(
            1, keepdims=True
        )
        cells = np.where(is_on_grid, points, OUT_OF_SIGHT).astype(np.int64)
        return cells, tuple(ids[np.isnan(points[:, 0])].tolist())

    def _departure(self, adversary: AdversarySpec) -> tuple[Route, int]:
        """The route that an adversary flies, and the mission's step at which that route begins.

        Waypoints are flown from wherever its plan has taken it. Cells keep to the mission's steps.
        """
        step = adversary.from_step
        agent = self._mission.spec.agents[self._mission.index[adversary.agent]]
        cells = adversary.route or agent.suspect_route or ()
        here = self._on_its_route(agent.id, step)
        return route_for(agent, here, cells), 0 if agent.motion == "cells" else step

    def _diversion(self, adversary: AdversarySpec) -> SimulatedFlight:
        """Return the course of an adversary on a flight, from wherever it is when it turns.

        It stays at its altitude. If it turns on the ground, it first climbs to its mission's.
        """
        corridor = self._mission.corridors[adversary.agent]
        here = self._flight_at(adversary.agent, adversary.from_step).at(adversary.from_step)
        altitude = None if here.z is None else here.z or corridor.altitudes[1]
        legs = [LegSpec(hold_seconds=0.0, altitude_metres=altitude)]
        legs += [LegSpec(to=cell) for cell in adversary.route or ()]
        flight = msgspec.structs.replace(corridor.flight, legs=tuple(legs), repeat_from=1)
        return SimulatedFlight(flight, self._scenario.spec.cell_metres, here)
