"""Where a whole team's routes are at a step."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from agentd.basics.cells import Cells
from agentd.mission.plans.routes import Route

_CELLS_AT_ONCE = 1024  # few enough that no step takes noticeably longer than the rest


class Timetable:
    """Every agent asks at every step, so all routes are followed at once, and some steps ahead."""

    def __init__(self, routes: Sequence[Route]) -> None:
        self._legs, self._page_steps = _Legs(routes), 1 + _CELLS_AT_ONCE // len(routes)
        self._pages = lru_cache(maxsize=1)(self._page)

    def at(self, step: int) -> Cells:
        """A row for each route."""
        page, line = divmod(step, self._page_steps)
        cells: Cells = self._pages(page)[line]
        return cells

    def _page(self, number: int) -> Cells:
        steps = range(number * self._page_steps, (number + 1) * self._page_steps)
        return self._legs.cells_at(steps)


class _Legs:
    """Of many routes, on one axis of time along which their first laps are laid end to end."""

    def __init__(self, routes: Sequence[Route]) -> None:
        self._lap_starts = np.array([route.lap_start for route in routes])
        self._periods = np.array([route.period for route in routes])
        lengths = self._lap_starts + self._periods
        self._offsets = lengths.cumsum() - lengths
        legs = [
            (offset + leg.steps.start, *leg.origin, *leg.heading)
            for route, offset in zip(routes, self._offsets.tolist(), strict=True)
            for leg in route.legs
        ]
        table = np.array(legs)
        self._firsts, self._origins, self._headings = (
            table[:, 0].copy(),
            table[:, 1:3],
            table[:, 3:],
        )

    def cells_at(self, steps: range) -> Cells:
        """Steps × routes."""
        flown = np.arange(steps.start, steps.stop)[:, np.newaxis]
        in_lap = self._lap_starts + (flown - self._lap_starts) % self._periods
        times = self._offsets + np.minimum(flown, in_lap)
        legs = self._firsts.searchsorted(times, side="right") - 1
        along = (times - self._firsts[legs])[..., np.newaxis]
        cells: Cells = self._origins.take(legs, axis=0) + along * self._headings.take(legs, axis=0)
        return cells
