"""An agent's two routes, with detours added to both alike."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from msgspec import structs

from agentd.cells import Cell, distance
from agentd.mission.routes import Route
from agentd.mission.spec import AgentSpec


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

    @cached_property
    def agent(self) -> AgentSpec:
        shadows = [self._shadow(detour) for detour in self.detours]
        return structs.replace(
            self.original,
            route=_with_detours(self.original.route, list(self.detours)),
            suspect_route=_with_detours(self.original.suspect_route, shadows),
        )

    @property
    def start(self) -> Cell:
        return self.original.start or self.original.route[0]

    @cached_property
    def planned(self) -> Route:
        return Route(self.start, self.agent.route)

    @cached_property
    def suspect(self) -> Route:
        return Route(self.start, self.agent.suspect_route)

    @cached_property
    def lap_cells(self) -> int:
        return lap_cells(self.agent.route)

    def _shadow(self, detour: Detour) -> Detour:
        """The suspect route's detour: it strays as far as at the last waypoint where it strays."""
        route, suspect = self.original.route, self.original.suspect_route
        places = [(detour.after - back) % len(route) for back in range(len(route))]
        pairs = ((route[n], suspect[self._counterpart(n)]) for n in places)
        ours, theirs = next((pair for pair in pairs if pair[0] != pair[1]), (route[0], route[0]))
        offset = theirs[0] - ours[0], theirs[1] - ours[1]
        return Detour(self._counterpart(detour.after), strayed(detour.cell, offset, self.grid_size))

    def _counterpart(self, place: int) -> int:
        route, suspect = self.original.route, self.original.suspect_route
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
