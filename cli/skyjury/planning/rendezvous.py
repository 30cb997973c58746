"""The plan of last resort: once a lap, the whole team is at one cell, or beside it.

There everyone sees and hears everyone, which meets every condition. It needs no search, so it works
on a grid of any size, but all laps become as long as the longest.
"""

import statistics

from agentd.basics.cells import Cell, distance
from skyjury.planning.patrol import Detour, Patrol


def rendezvous(patrols: list[Patrol]) -> list[Patrol]:
    waypoints = [cell for patrol in patrols for cell in patrol.original_route]
    x, y = (statistics.median_low(axis) for axis in zip(*waypoints, strict=True))
    visits = [_calling_at((x, y), patrol) for patrol in patrols]
    arrivals = [_arrival(visit) for visit in visits]
    # A way out and back takes an even number of steps, so some are a cell away at the meeting.
    waits = [(max(arrivals) - arrival) // 2 * 2 for arrival in arrivals]
    lap_cells = max(visit.lap_cells + wait for visit, wait in zip(visits, waits, strict=True))
    return [
        visit.via(
            *visit.detours,
            *_circling(visit, wait),
            *_circling(visit, lap_cells - visit.lap_cells - wait),
        )
        for visit, wait in zip(visits, waits, strict=True)
    ]


def _calling_at(hub: Cell, patrol: Patrol) -> Patrol:
    visits = (patrol.via(Detour(after, hub)) for after in range(len(patrol.original_route)))
    return min(visits, key=lambda visit: visit.lap_cells)


def _arrival(visit: Patrol) -> int:
    way = [visit.start, *visit.route[: visit.detours[0].after + 2]]
    return sum(map(distance, way, way[1:]))


def _circling(visit: Patrol, steps: int) -> list[Detour]:
    """Out from the hub and back, for that many steps. A vehicle never pauses."""
    hub = visit.detours[0]
    (x, y), (width, height) = hub.cell, visit.grid_size
    far_x, far_y = (0 if 2 * x >= width else width - 1), (0 if 2 * y >= height else height - 1)
    detours = []
    while out := min(steps // 2, distance(hub.cell, (far_x, far_y))):
        along_x = min(out, abs(far_x - x))
        turn = _towards(x, far_x, along_x), _towards(y, far_y, out - along_x)
        detours += [Detour(hub.after, turn), hub]
        steps -= 2 * out
    return detours


def _towards(here: int, there: int, cells: int) -> int:
    return here + cells if there > here else here - cells
