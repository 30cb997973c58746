"""Detours, found greedily: each round takes the one that does most for the least flight."""

import itertools
from collections.abc import Iterator

import numpy as np

from agentd.basics.cells import Box, Cell
from skyjury.planning.appraisal import Appraisal
from skyjury.planning.patrol import Detour, Patrol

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
    ours, theirs = (route.in_lap(int(rng.integers(route.period))) for route in routes)
    if rng.random() < _STRAIGHT_THERE:
        return theirs
    xs, ys = Box.spanning(ours, theirs, margin=1).overlap(Box(*map(range, patrol.grid_size)))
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
