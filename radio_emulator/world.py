"""Where every vehicle really is, and what its sensor reads."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from agentd.basics.cells import OUT_OF_SIGHT, Box, Cell, Cells, Observation
from agentd.basics.dice import Dice, Stream
from agentd.mission.flight_plan import FlightPlan, FlightSpec, LegSpec
from agentd.mission.plans.plan import Plan
from agentd.mission.problems.tables import Tables
from agentd.mission.vehicle import route_for
from agentd.wire.testbed import Sensing
from radio_emulator.air.neighbours import Points
from radio_emulator.air.sky import Sky
from radio_emulator.scenario import AdversarySpec, Scenario
from radio_emulator.truth.drift import Drifter
from radio_emulator.truth.timeline import UNKNOWN_PLACE, Timeline


class World:
    """Every answer follows from the scenario, events and step, so steps may come in any order."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario, self._mission = scenario, scenario.mission
        self._dice = Dice(scenario.seed, Stream.SENSORS)
        self._grid, dice = Box(*map(range, scenario.grid_size)), Dice(scenario.seed, Stream.DRIFT)
        self._drifters = {
            agent: Drifter(vehicle.planned, scenario.drift, dice, agent)
            for agent, vehicle in self._mission.vehicles.items()
            if scenario.drift
        }
        self._departures = {
            a.agent: (a.from_step, *self._departure(a))
            for a in scenario.adversaries
            if a.route or self._mission.spec.agents[self._mission.index[a.agent]].suspect_route
        }
        truth = scenario.sensor.truth if scenario.sensor else {}
        self._sensors = {
            agent: replace(vehicle.sensor, **truth) if truth else vehicle.sensor  # type: ignore[arg-type]
            for agent, vehicle in self._mission.vehicles.items()
        }
        self.timeline = Timeline(event for event in scenario.events if not event.is_outage)
        self._located = lru_cache(maxsize=64)(self._locate)
        self._sights = lru_cache(maxsize=4)(self._set_for_sensors)
        self.sky = Sky(
            scenario.radio,
            {agent: vehicle.radio for agent, vehicle in self._mission.vehicles.items()},
            self.positions,
            self._mission.step_ns,
            timeline=self.timeline,
            cell_metres=scenario.cell_metres,
            seed=scenario.seed,
        )

    def positions(self, step: int) -> Points:
        """Of all agents, in order of id. Whole numbers, unless one is nowhere."""
        return self._located(step, self.timeline.revision)

    def position(self, agent: int, step: int) -> Cell | None:
        """None while its autopilot has no fix. A real vehicle may be off the grid, too."""
        if place := self.timeline.place_of(agent, step):
            return None if place is UNKNOWN_PLACE else (int(place[0]), int(place[1]))
        if agent in self._departures:
            from_step, route, its_step_zero = self._departures[agent]
            if step >= from_step:
                return route.at(step - its_step_zero)
        return self._on_its_plan(agent, step)

    def sense(self, agent: int, step: int) -> Sensing:
        position, excused = self.position(agent, step), self.timeline.excused(step)
        if position is None or not self._grid.holds(position):
            return Sensing(step, None, None, excused=excused)
        # Its telemetry is lost, and not the vehicle: a reading of nothing would accuse it.
        unwatched = self._sights(step, self.timeline.revision)[1]
        return Sensing(step, position, self._observe(agent, step, position), unwatched, excused)

    def _on_its_plan(self, agent: int, step: int) -> Cell:
        if drifter := self._drifters.get(agent):
            return drifter.at(step, self._scenario.grid_size)
        return self._mission.vehicles[agent].planned.at(step)

    def _observe(self, agent: int, step: int, position: Cell) -> Observation:
        mission, rng = self._mission, self._dice.roll(agent, step)
        if isinstance(mission.problem, Tables):
            (truth,) = self._scenario.truth_at(step)
            return mission.problem.observe(agent, position, truth, rng.random())
        cells, unwatched = self._sights(step, self.timeline.revision)
        by_row = self._sensors[agent].read(position, cells, rng)
        return {
            subject: cell
            for row, cell in by_row.items()
            if mission.watches(agent, subject := mission.ids[row]) and subject not in unwatched
        }

    def _locate(self, step: int, revision: int) -> Points:
        """`revision` is only a part of the cache's key."""
        return np.array(
            [self.position(agent, step) or UNKNOWN_PLACE for agent in self._mission.ids]
        )

    def _set_for_sensors(self, step: int, revision: int) -> tuple[Cells, tuple[int, ...]]:
        """The cells, with any vehicle that is off the grid out of all sight; and who is nowhere."""
        points, ids = self.positions(step), np.array(self._mission.ids)
        is_on_grid = ((points >= 0) & (points < self._scenario.grid_size)).all(1, keepdims=True)
        cells = np.where(is_on_grid, points, OUT_OF_SIGHT).astype(np.int64)
        return cells, tuple(ids[np.isnan(points[:, 0])].tolist())

    def _departure(self, adversary: AdversarySpec) -> tuple[Plan, int]:
        """The route that an adversary flies, and the mission's step at which that route begins.

        Waypoints are flown from wherever its plan has taken it. Cells keep to the mission's steps.
        """
        spec, step = self._mission.spec, adversary.from_step
        agent = spec.agents[self._mission.index[adversary.agent]]
        cells = adversary.route or agent.suspect_route or ()
        here = self._on_its_plan(agent.id, step)
        if agent.flight:
            legs = tuple(LegSpec(to=cell) for cell in cells)
            flight = FlightSpec(home=here, speed=agent.flight.speed, legs=legs, repeat_from=0)
            return FlightPlan(flight, spec.cell_metres, spec.step_seconds), step
        return route_for(agent, here, cells), 0 if agent.motion == "cells" else step
