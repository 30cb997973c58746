"""Detours, found greedily: each round takes the one that does most for the least flight."""

import copy
import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from msgspec import structs

from agentd.common.geometry import Box, Cell, distance, within
from agentd.mission.coverage import is_source
from agentd.mission.limits import Waypoints
from agentd.mission.routes import Route
from agentd.mission.spec import NOWHERE, AgentSpec
from radio_emulator.scenario import Scenario
from skyjury.planning.check import can_rely_on_peers, sources_needed
from skyjury.planning.conditions import sources_heard, spread

# MERGED:
# An agent's two routes, with detours added to both alike.


class Detour(NamedTuple):
    after: int
    """The place of the original waypoint that it follows."""
    cell: Cell


@dataclass(frozen=True)
class Patrol:
    original: AgentSpec
    grid_size: tuple[int, int]
    detours: tuple[Detour, ...] = ()
    """Those after the same waypoint are flown in this order."""

    def via(self, *detours: Detour) -> "Patrol":
        return replace(self, detours=detours)

    @property
    def original_route(self) -> Waypoints:
        return self.original.route or NOWHERE

    @cached_property
    def route(self) -> Waypoints:
        return _with_detours(self.original_route, list(self.detours))

    @cached_property
    def agent(self) -> AgentSpec:
        if suspect := self.original.suspect_route:
            suspect = _with_detours(suspect, [self._shadow(d, suspect) for d in self.detours])
        return structs.replace(self.original, route=self.route, suspect_route=suspect)

    @property
    def start(self) -> Cell:
        return self.original.start or self.original_route[0]

    @cached_property
    def planned(self) -> Route:
        return Route(self.start, self.route)

    @cached_property
    def suspect(self) -> Route:
        return Route(self.start, self.agent.suspect_route or self.route)

    @cached_property
    def lap_cells(self) -> int:
        return lap_cells(self.route)

    def _shadow(self, detour: Detour, suspect: Waypoints) -> Detour:
        """The suspect route's detour: it strays as far as at the last waypoint where it strays."""
        route = self.original_route
        places = [(detour.after - back) % len(route) for back in range(len(route))]
        pairs = ((route[n], suspect[self._counterpart(n, suspect)]) for n in places)
        ours, theirs = next((pair for pair in pairs if pair[0] != pair[1]), (route[0], route[0]))
        offset = theirs[0] - ours[0], theirs[1] - ours[1]
        return Detour(
            self._counterpart(detour.after, suspect), strayed(detour.cell, offset, self.grid_size)
        )

    def _counterpart(self, place: int, suspect: Waypoints) -> int:
        route = self.original_route
        if len(route) == len(suspect):
            return place
        return min(range(len(suspect)), key=lambda n: distance(suspect[n], route[place]))


def lap_cells(waypoints: tuple[Cell, ...]) -> int:
    return sum(map(distance, waypoints, waypoints[1:] + waypoints[:1]))


def strayed(cell: Cell, offset: tuple[int, int], grid_size: tuple[int, int]) -> Cell:
    """The cell at that offset or, along an axis on which that is off the grid, the other way."""
    x, y = (
        at + by if 0 <= at + by < side else min(max(at - by, 0), side - 1)
        for at, by, side in zip(cell, offset, grid_size, strict=True)
    )
    return x, y


def _with_detours(waypoints: tuple[Cell, ...], detours: list[Detour]) -> tuple[Cell, ...]:
    cells = list(waypoints)
    for after, cell in reversed(sorted(detours, key=lambda detour: detour.after)):  # noqa: C413
        cells.insert(after + 1, cell)
    return tuple(cells)


# MERGED:
# How far a team is from converging, as a number for a search to steer by.

_MAX_STEPS = 1000


class Appraisal(ABC):
    def __init__(self, scenario: Scenario, patrols: list[Patrol], occasions: int) -> None:
        """The patrols are in order of id. Who hears whom is kept for that many occasions."""
        vehicles, size = scenario.mission.vehicles.values(), len(patrols)
        self._scenario, self.patrols = scenario, list(patrols)
        self._is_open = scenario.spec.inference.hypotheses == "open"
        self._sensor_ranges = np.array([[vehicle.sensor.range] for vehicle in vehicles])
        self._radio_ranges = np.array([[vehicle.radio.cells] for vehicle in vehicles])
        self._sights = tuple(vehicle.sensor.coverage for vehicle in vehicles)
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
        if not scenario.spec.sight.observe_self:
            np.fill_diagonal(sources, False)
        if not can_rely_on_peers(scenario):
            return int((~sources).sum())
        needed = sources_needed(scenario.spec)
        if scenario.spec.inference.algorithm == "witness":
            contacts = self._hears[:, :, 0] & ~np.eye(len(sources), dtype=np.bool_)
            knows, informed = spread(sources, contacts, needed)
            return int((needed - informed)[~knows].sum())
        # Listeners × occasions × subjects.
        missing = (needed - sources_heard(self._hears.swapaxes(1, 2), sources)).clip(min=0)
        if scenario.spec.inference.hypotheses == "factored":
            return int(missing.min(axis=1)[~sources].sum())
        by_peers, by_sight = missing.sum(axis=2).min(axis=1), (~sources).sum(axis=1)
        return int(
            (np.minimum(by_peers, by_sight) if scenario.spec.sight.observe_self else by_peers).sum()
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
        span = max(min(scenario.spec.steps, _MAX_STEPS), 2 * longest)
        self._half = min(span, _MAX_STEPS) // 2
        first = min(max(patrol.planned.lap_start for patrol in patrols), span // 4)
        self._steps = np.linspace(first, span, 2 * self._half, dtype=np.int64)
        self._planned = np.array([patrol.planned.lap_cells_at(self._steps) for patrol in patrols])
        self._suspect = np.array([patrol.suspect.lap_cells_at(self._steps) for patrol in patrols])
        self._at_once = scenario.spec.inference.algorithm == "sdht"
        super().__init__(scenario, patrols, self._half if self._at_once else 1)

    def _review(self, agent: int) -> None:
        self._planned[agent] = self.patrols[agent].planned.lap_cells_at(self._steps)
        self._suspect[agent] = self.patrols[agent].suspect.lap_cells_at(self._steps)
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
                    sight.ever_covers(ours, theirs.planned)
                    if self._is_open
                    else is_source(ours, sight, theirs.planned, theirs.suspect)
                )
                self._hears[i, j] = call.ever_covers(ours, theirs.planned)


# MERGED:
# Detours, found greedily: each round takes the one that does most for the least flight.

_TRIES_A_ROUND = 300
_FRUITLESS_ROUNDS = 3
_STRAIGHT_THERE = 0.3
_STRIDES = 4096, 512, 64, 8, 1
_DETOUR_CELLS = 2  # what a waypoint costs in itself, so that free ones are not heaped up


def search(start: Appraisal, rng: np.random.Generator) -> Appraisal:
    """As near as it gets, which need not be all the way."""
    best, fruitless = start, 0
    while best.shortfall() and fruitless < _FRUITLESS_ROUNDS:
        if better := _best_detour(best, rng):
            best, fruitless = better, 0
        else:
            fruitless += 1
    return _shortened(best)


def _best_detour(present: Appraisal, rng: np.random.Generator) -> Appraisal | None:
    shortfall, flight = present.shortfall(), present.lap_cells
    best, best_value = None, 0.0
    for _ in range(_TRIES_A_ROUND):
        agent = int(rng.integers(len(present.patrols)))
        patrol = present.patrols[agent]
        after = int(rng.integers(len(patrol.original_route)))
        detour = Detour(after, _somewhere_useful(present.patrols, patrol, rng))
        tried = present.amended(agent, patrol.via(*patrol.detours, detour))
        value = (shortfall - tried.shortfall()) / (tried.lap_cells - flight + _DETOUR_CELLS)
        if value > best_value:
            best, best_value = tried, value
    return best


def _somewhere_useful(patrols: list[Patrol], patrol: Patrol, rng: np.random.Generator) -> Cell:
    """A cell of anyone's lap, or one on the way there from this agent's."""
    routes = patrol.planned, patrols[rng.integers(len(patrols))].planned
    ours, theirs = (route.lap_cell_at(int(rng.integers(route.period))) for route in routes)
    if rng.random() < _STRAIGHT_THERE:
        return theirs
    xs, ys = Box.spanning(ours, theirs, margin=1).intersection(Box(*map(range, patrol.grid_size)))
    return xs[rng.integers(len(xs))], ys[rng.integers(len(ys))]


def _shortened(appraisal: Appraisal) -> Appraisal:
    """Later detours may have made earlier ones needless, or longer than they need be."""
    shortfall = appraisal.shortfall()
    for agent in range(len(appraisal.patrols)):
        while shorter := next(
            (
                tried
                for patrol in _shortcuts(appraisal.patrols[agent])
                if (tried := appraisal.amended(agent, patrol)).shortfall() <= shortfall
            ),
            None,
        ):
            appraisal = shorter
    return appraisal


def _shortcuts(patrol: Patrol) -> Iterator[Patrol]:
    width, height = patrol.grid_size
    for n, (after, (x, y)) in enumerate(patrol.detours):
        before, beyond = patrol.detours[:n], patrol.detours[n + 1 :]
        yield patrol.via(*before, *beyond)
        for by, (dx, dy) in itertools.product(_STRIDES, [(-1, 0), (1, 0), (0, -1), (0, 1)]):
            cell = x + by * dx, y + by * dy
            moved = patrol.via(*before, Detour(after, cell), *beyond)
            on_grid = 0 <= cell[0] < width and 0 <= cell[1] < height
            if on_grid and moved.lap_cells < patrol.lap_cells:
                yield moved
