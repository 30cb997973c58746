"""An agent's two routes, with detours added to both alike."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from msgspec import structs

from agentd.basics.cells import Cell, distance
from agentd.mission.limits import Waypoints
from agentd.mission.plans.routes import Route
from agentd.mission.spec import NOWHERE, AgentSpec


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
