"""Where every vehicle really is, and what its sensor and its navigation read.

A vehicle follows its plan, or its new one once it is retasked. An adversary leaves that when it
turns, and a `move` or a `fix` overrides both. With `[drift]`, a vehicle also runs early or late and
wanders to one side, by errors of its own of which no agent is told. Every answer follows from the
scenario, the events and the step, so steps may be asked about in any order.
"""

import math
from dataclasses import replace
from functools import lru_cache

import msgspec
import numpy as np
from numpy.typing import NDArray

from agentd.agent.report import StepInput
from agentd.common.geometry import Box, Cell, Cells, Points, Position, cell_of, point_array
from agentd.common.rng import KeyedRng, RandomStream
from agentd.mission.flight_plan import FlightSpec, LegSpec
from agentd.mission.routes import Route
from agentd.mission.sensors import OUT_OF_SIGHT, Observation
from agentd.mission.spec import MissionSpec
from agentd.mission.trajectory import SimulatedFlight
from agentd.mission.vehicle import route_for
from radio_emulator.events import (
    FixEvent,
    MoveEvent,
    PlacementEvent,
    PowerEvent,
    RetaskEvent,
    Timeline,
)
from radio_emulator.radio.propagation import Topology
from radio_emulator.scenario import AdversarySpec, DriftSpec, Scenario

# One period of the wander lies between these, in steps on a route and in seconds on a flight.
_SHORTEST_PERIOD, _LONGEST_PERIOD = 20, 120
_FADE_SECONDS = 10  # A flight's wander fades in and out, so that it is still on the ground.


class _Sinusoid:
    """A wave between −1 and 1. Its period and phase come from two uniform draws."""

    def __init__(self, period_draw: float, phase: float) -> None:
        self._period = _SHORTEST_PERIOD + period_draw * (_LONGEST_PERIOD - _SHORTEST_PERIOD)
        self._phase = phase

    def at(self, time: float) -> float:
        return math.sin(math.tau * (time / self._period + self._phase))


class _DriftErrors:
    """One vehicle's errors in timing, in speed (as a share) and in x and y."""

    def __init__(self, limits: DriftSpec, rng: KeyedRng, agent: int) -> None:
        lead, speed, *draws = rng.uniforms(agent)
        self.lead_steps = (2 * lead - 1) * limits.steps
        self.speed_error = (2 * speed - 1) * limits.growth
        self.sinusoids = [_Sinusoid(draws[n], draws[n + 2]) for n in (0, 1)]


class _DriftingRoute:
    def __init__(self, route: Route, limits: DriftSpec, rng: KeyedRng, agent: int) -> None:
        self._route = route
        self._cells = limits.cells
        self._errors = _DriftErrors(limits, rng, agent)

    def at(self, step: int, size: tuple[int, int]) -> Cell:
        errors = self._errors
        planned = self._route.at(step + errors.lead_steps + errors.speed_error * step)
        x, y = (
            min(max(0, coordinate + round(self._cells * sinusoid.at(step))), side - 1)
            for coordinate, sinusoid, side in zip(planned, errors.sinusoids, size, strict=True)
        )
        return x, y


class _DriftingFlight:
    def __init__(
        self,
        flight: FlightSpec,
        spec: MissionSpec,
        limits: DriftSpec,
        rng: KeyedRng,
        agent: int,
        retasked_at: tuple[int, Position] | None = None,
    ) -> None:
        """A vehicle that is `retasked_at` a step and a position flies on from there at once."""
        self._limits = limits
        self._errors = _DriftErrors(limits, rng, agent)
        self._step_seconds = spec.step_seconds
        if retasked_at:
            step, start = retasked_at
            self._launch_seconds = step * spec.step_seconds
        else:
            start = None
            lead_seconds = self._errors.lead_steps * spec.step_seconds
            self._launch_seconds = max(0.0, flight.launch_seconds - lead_seconds)
        self._trajectory = SimulatedFlight(flight, spec.cell_metres, start)
        self._wander_metres = limits.metres + limits.cells * spec.cell_metres
        draws = rng.uniforms(agent, 1)
        self._height = _Sinusoid(*draws[:2])
        self._navigation = [_Sinusoid(*draws[2:4]), _Sinusoid(*draws[4:6])]

    def at(self, step: int) -> Position:
        """Return where the vehicle really is."""
        seconds = step * self._step_seconds
        elapsed = (seconds - self._launch_seconds) * (1 + self._errors.speed_error)
        x, y, z = self._trajectory.at(elapsed)
        fade = min(max(0.0, min(elapsed, self._trajectory.seconds - elapsed) / _FADE_SECONDS), 1.0)
        east, north = _in_a_circle(self._errors.sinusoids, seconds, fade * self._wander_metres)
        if z is not None:
            z += min(fade * self._limits.height_metres, abs(z) / 4) * self._height.at(seconds)
        return Position(x + east, y + north, z)

    def as_navigated(self, position: Position, step: int) -> Position:
        """Return where the vehicle's own navigation puts it, when it is really at `position`."""
        seconds = step * self._step_seconds
        east, north = _in_a_circle(self._navigation, seconds, self._limits.navigation_metres)
        return Position(position.x + east, position.y + north, position.z)


def _in_a_circle(sinusoids: list[_Sinusoid], seconds: float, radius: float) -> tuple[float, float]:
    east, north = (sinusoid.at(seconds) for sinusoid in sinusoids)
    scale = radius / max(1.0, math.hypot(east, north))
    return east * scale, north * scale


class World:
    """The true state of a scenario's vehicles, and the radio's topology over them."""

    def __init__(self, scenario: Scenario) -> None:
        mission = scenario.mission
        self._scenario = scenario
        self._mission = mission
        self._drift = scenario.truth.drift or DriftSpec()
        self._sensor_rng = KeyedRng(scenario.truth.seed, RandomStream.SENSORS)
        self._grid = Box(*map(range, scenario.spec.grid_size)) if scenario.spec.world else None
        self._drift_rng = rng = KeyedRng(scenario.truth.seed, RandomStream.DRIFT)
        self.timeline = Timeline(
            event for event in scenario.truth.events if not isinstance(event, PowerEvent)
        )
        self._retasked_routes = lru_cache(maxsize=None)(self._retask_route)
        self._retasked_flights = lru_cache(maxsize=1024)(self._retask_flight)
        self._drifting_routes = {
            agent: _DriftingRoute(vehicle.planned, self._drift, rng, agent)
            for agent, vehicle in mission.vehicles.items()
            if scenario.truth.drift and scenario.spec.world and not vehicle.corridor
        }
        self._flights = {
            agent: _DriftingFlight(each.flight, scenario.spec, self._drift, rng, agent)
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
        overrides = scenario.truth.sensor.overrides
        self._sensors = {
            agent: replace(sensor, **overrides) if overrides else sensor  # type: ignore[arg-type]
            for agent, sensor in mission.sensors.items()
        }
        self._cached_points = lru_cache(maxsize=64)(self._locate)
        self._cached_flights = lru_cache(maxsize=64)(self._locate_flights)
        self._cached_targets = lru_cache(maxsize=4)(self._sensor_targets)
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
        """Return every agent's x and y in cells, in order of id. They may be fractions."""
        return self._cached_points(step, self.timeline.revision)

    def cell(self, agent: int, step: int) -> Cell | None:
        """Return the cell that a vehicle is in, on the grid or off it, or None if it has no fix."""
        if agent in self._flights:
            position = self.position(agent, step)
            cell_metres = self._scenario.spec.cell_metres
            return cell_of(position.in_cells(cell_metres)) if position else None
        if placement := self.timeline.placement_of(agent, step):
            return cell_of(placement.to) if placement.to else None
        if agent in self._departures:
            from_step, route, start_step = self._departures[agent]
            if step >= from_step:
                return route.at(step - start_step)
        return self._cell_on_route(agent, step)

    def position(self, agent: int, step: int) -> Position | None:
        """Return where a vehicle on a flight is. It is None for any other, or if it has no fix."""
        return self._cached_flights(step, self.timeline.revision).get(agent)

    def sense(self, agent: int, step: int) -> StepInput:
        """Return a vehicle's own position and its sensor's readings at a step."""
        cell = self.cell(agent, step)
        navigation = self._navigation(agent, step) if agent in self._flights else None
        if cell is None or (self._grid is not None and not self._grid.contains(cell)):
            return StepInput(step, None, None, (), navigation)
        readings, is_from_model = (
            self._observe(agent, step, cell),
            not self._scenario.wrong_sensor_keys,
        )
        if self._grid is None:
            return StepInput(step, cell, readings, is_from_model=is_from_model)
        # A vehicle with no fix has only lost its telemetry. A reading of nothing would accuse it.
        _, unwatched = self._cached_targets(step, self.timeline.revision)
        return StepInput(step, cell, readings, unwatched, navigation, is_from_model=is_from_model)

    def _navigation(self, agent: int, step: int) -> Position | None:
        """Return where a vehicle believes it is. A `fix` has its navigation's errors already."""
        position = self.position(agent, step)
        event = self.timeline.placement_of(agent, step)
        if position is None or isinstance(event, FixEvent):
            return position
        return self._flights[agent].as_navigated(position, step)

    def _cell_on_route(self, agent: int, step: int) -> Cell:
        if retask := self.timeline.retask_of(agent, step):
            return self._retasked_routes(agent, retask).at(step, self._scenario.spec.grid_size)
        if drifting := self._drifting_routes.get(agent):
            return drifting.at(step, self._scenario.spec.grid_size)
        return self._mission.vehicles[agent].planned.at(step)

    def _retask_route(self, agent: int, retask: RetaskEvent) -> _DriftingRoute:
        """Return the new route, which keeps to the sortie's steps as the first did."""
        assert retask.route is not None
        spec = self._mission.spec.agents[self._mission.index[agent]]
        route = route_for(spec, retask.route[0], retask.route)
        return _DriftingRoute(route, self._drift, self._drift_rng, agent)

    def _flight_at(self, agent: int, step: int) -> _DriftingFlight:
        """Return the flight that the vehicle has been given, as of that step."""
        if retask := self.timeline.retask_of(agent, step):
            return self._retasked_flights(agent, retask, self.timeline.revision)
        return self._flights[agent]

    def _retask_flight(self, agent: int, retask: RetaskEvent, revision: int) -> _DriftingFlight:
        """Return the new flight, from where the vehicle is. `revision` is for the cache's key."""
        assert retask.flight is not None
        step = retask.first_step - 1
        here = self._flight_at(agent, step).at(step)
        if event := self.timeline.placement_of(agent, step):
            here = self._as_placed_by(event, here)
        spec, rng = self._scenario.spec, self._drift_rng
        return _DriftingFlight(retask.flight, spec, self._drift, rng, agent, (step, here))

    def _position_on_flight(self, agent: int, step: int) -> Position | None:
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

    def _observe(self, agent: int, step: int, cell: Cell) -> Observation:
        mission = self._mission
        rng = self._sensor_rng.generator(agent, step)
        if not self._sensors:
            return mission.problem.observe(agent, cell, self._scenario.truth_at(step), rng.random())
        cells, unwatched = self._cached_targets(step, self.timeline.revision)
        if self._flights:  # The sensor's range holds upwards and downwards too.
            heights = self._heights(step, unknown=math.nan)
            is_too_far = abs(heights - heights[mission.index[agent]]) > self._sensors[agent].range
            cells = np.where(is_too_far[:, np.newaxis], OUT_OF_SIGHT, cells)
        by_row = self._sensors[agent].draw(cell, cells, rng)
        return {
            subject: seen_at
            for row, seen_at in by_row.items()
            if mission.watches(agent, subject := mission.ids[row]) and subject not in unwatched
        }

    def _heights(self, step: int, unknown: float = 0.0) -> NDArray[np.float64]:
        """Return every agent's altitude in cells, in order of id."""
        flights = self._cached_flights(step, self.timeline.revision)
        positions = (flights.get(agent) for agent in self._mission.ids)
        metres = [unknown if at is None or at.z is None else at.z for at in positions]
        return np.divide(metres, self._scenario.spec.cell_metres)

    def _locate_flights(self, step: int, revision: int) -> dict[int, Position | None]:
        """Return each flight's position. Here and below, `revision` is for the cache's key."""
        return {agent: self._position_on_flight(agent, step) for agent in self._flights}

    def _locate(self, step: int, revision: int) -> Points:
        flights = self._cached_flights(step, revision)
        cell_metres = self._scenario.spec.cell_metres
        return point_array(
            at.in_cells(cell_metres) if (at := flights.get(agent)) else self.cell(agent, step)
            for agent in self._mission.ids
        )

    def _sensor_targets(self, step: int, revision: int) -> tuple[Cells, tuple[int, ...]]:
        """Return every vehicle's cell, or OUT_OF_SIGHT off the grid, and the ids with no fix."""
        points = np.floor(self.positions(step) + 0.5)
        ids = np.array(self._mission.ids)
        size = self._scenario.spec.grid_size
        is_on_grid = ((points >= 0) & (points < size)).all(axis=1, keepdims=True)
        cells = np.where(is_on_grid, points, OUT_OF_SIGHT).astype(np.int64)
        return cells, tuple(ids[np.isnan(points[:, 0])].tolist())

    def _departure(self, adversary: AdversarySpec) -> tuple[Route, int]:
        """Return the route that an adversary takes, and the step at which that route begins.

        Waypoints are flown from wherever its plan has taken it. Cells keep to the mission's steps.
        """
        step = adversary.from_step
        agent = self._mission.spec.agents[self._mission.index[adversary.agent]]
        cells = adversary.route or agent.suspect_route or ()
        here = self._cell_on_route(agent.id, step)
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
