"""The models of how far a frame carries. Each says whom it reaches and, if asked, why."""

import statistics
from abc import ABC, abstractmethod
from collections.abc import Mapping

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from agentd.basics.dice import Dice
from agentd.mission.geography.reach import FARTHEST_CELLS, Reach
from agentd.mission.radio.link_budget import SHADOWING_SIGMAS, LinkBudget
from agentd.mission.radio.link_table import LinkTable
from agentd.mission.radio.schedule import Schedule
from radio_emulator.air.accounts import Drop
from radio_emulator.air.neighbours import Neighbourhood, Points

_NORMAL = statistics.NormalDist()
_RAREST_SHADOW = _NORMAL.cdf(-SHADOWING_SIGMAS)


class Link(Struct, frozen=True, order=True, gc=False):
    """To a node that a sender's frames carry to."""

    listener: int
    barrier: Drop | None = None
    loss: float = 0.0
    delay_ms: float = 0.0
    received_dbm: float | None = None


class Propagation(ABC):
    usual_cells: float = 1.0
    """How far it looks around most senders."""

    @abstractmethod
    def links(self, sender: int, step: int, nodes: Neighbourhood) -> list[Link]: ...

    @abstractmethod
    def explain(self, sender: int, listener: int, step: int, nodes: Neighbourhood) -> str:
        """The figures that decide whether there is a link, as a sentence."""


class ByRange(Propagation):
    def __init__(self, reaches: Mapping[int, Reach]) -> None:
        """Points come in the order of `reaches`."""
        self._reaches, self._nodes = reaches, list(reaches)
        self._rows = {node: row for row, node in enumerate(reaches)}
        self._clear = [Link(node) for node in reaches]
        self.usual_cells = statistics.median(reach.cells for reach in reaches.values())

    def links(self, sender: int, step: int, nodes: Neighbourhood) -> list[Link]:
        rows, _ = self._within(self._reaches[sender].cells, sender, nodes)
        return self._links_to(rows, sender, nodes.points)

    def explain(self, sender: int, listener: int, step: int, nodes: Neighbourhood) -> str:
        reach, cells = self._reaches[sender], self._distance(sender, listener, nodes)
        axes = "x or y" if nodes.heights is None else "x, y or z"
        measure = "" if reach.is_round else f" along {axes}"
        apart = f"{round(cells, 3):.12g} cell{'s' * (round(cells, 3) != 1)} apart{measure}"
        return f"They are {apart}, and {sender}'s range is {reach.cells:.12g}."

    def _within(
        self, cells: float, sender: int, nodes: Neighbourhood
    ) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
        """The row of each other node that near, and its distance."""
        row = self._rows[sender]
        rows, points = nodes.around(row, cells)
        distances = self._distances(sender, rows, points, nodes)
        is_near = (distances <= cells) & (rows != row)
        return rows[is_near], distances[is_near]

    def _links_to(self, rows: NDArray[np.int64], sender: int, points: Points) -> list[Link]:
        links, terrain = [self._clear[row] for row in rows.tolist()], self._reaches[sender].terrain
        if links and not terrain.is_open:
            for n in np.flatnonzero(terrain.hides(points[self._rows[sender]], points[rows])):
                links[n] = Link(links[n].listener, Drop.OBSTACLE)
        return links

    def _distance(self, sender: int, listener: int, nodes: Neighbourhood) -> float:
        rows = np.array([self._rows[listener]])
        return float(self._distances(sender, rows, nodes.points[rows], nodes)[0])

    def _distances(
        self, sender: int, rows: NDArray[np.int64], points: Points, nodes: Neighbourhood
    ) -> NDArray[np.float64]:
        """Return the distance in cells from the sender to the nodes in those rows, at `points`."""
        reach, row = self._reaches[sender], self._rows[sender]
        distances = reach.distances(points, nodes.points[row])
        if nodes.heights is None:
            return distances
        return reach.with_height(distances, nodes.heights[rows] - nodes.heights[row])


class ByBudget(ByRange):
    """Shadowing is drawn afresh for each pair and step, and is the same in both directions."""

    def __init__(
        self, reaches: Mapping[int, Reach], budget: LinkBudget, cell_metres: float, dice: Dice
    ) -> None:
        super().__init__(reaches)
        self._budget, self._cell_metres, self._dice = budget, cell_metres, dice
        farthest_metres = budget.range_metres(SHADOWING_SIGMAS * budget.shadowing_db)
        self.usual_cells = min(farthest_metres / cell_metres, FARTHEST_CELLS)

    def links(self, sender: int, step: int, nodes: Neighbourhood) -> list[Link]:
        rows, distances = self._within(self.usual_cells, sender, nodes)
        near = zip(self._links_to(rows, sender, nodes.points), distances.tolist(), strict=True)
        return [
            Link(link.listener, link.barrier, received_dbm=dbm)
            for link, cells in near
            if (dbm := self._median_dbm(cells) + self._shadow_db(sender, link.listener, step))
            >= self._budget.sensitivity_dbm
        ]

    def explain(self, sender: int, listener: int, step: int, nodes: Neighbourhood) -> str:
        cells = self._distance(sender, listener, nodes)
        shadow_db = self._shadow_db(sender, listener, step)
        return (
            f"At {cells * self._cell_metres:,.1f} m the signal is "
            f"{self._median_dbm(cells) + shadow_db:.1f} dBm, with {shadow_db:+.1f} dB of "
            f"shadowing, and the receiver needs {self._budget.sensitivity_dbm:g} dBm."
        )

    def _median_dbm(self, cells: float) -> float:
        return self._budget.received_dbm(cells * self._cell_metres)

    def _shadow_db(self, one: int, other: int, step: int) -> float:
        if not self._budget.shadowing_db:
            return 0.0
        draw = self._dice.uniforms(min(one, other), max(one, other), step)[0]
        sigmas = _NORMAL.inv_cdf(min(max(draw, _RAREST_SHADOW), 1 - _RAREST_SHADOW))
        return sigmas * self._budget.shadowing_db


class ByTable(Propagation):
    def __init__(self, table: LinkTable, step_ns: int) -> None:
        self._table, self._step_ns = table, step_ns

    def links(self, sender: int, step: int, nodes: Neighbourhood) -> list[Link]:
        rows = self._table.links_from(sender, (step - 1) * self._step_ns)
        return [Link(row.listener, loss=row.loss, delay_ms=row.delay_ms) for row in rows]

    def explain(self, sender: int, listener: int, step: int, nodes: Neighbourhood) -> str:
        for row in self._table.links_from(sender, (step - 1) * self._step_ns):
            if row.listener == listener:
                return f"The table gives this link a loss of {row.loss:g} and {row.delay_ms:g} ms."
        return f"The table has no link from {sender} to {listener} at this time."


class BySchedule(Propagation):
    def __init__(self, schedule: Schedule) -> None:
        self._schedule = schedule

    def links(self, sender: int, step: int, nodes: Neighbourhood) -> list[Link]:
        return [*map(Link, self._schedule.listeners(sender, self._schedule.phase_at(step)))]

    def explain(self, sender: int, listener: int, step: int, nodes: Neighbourhood) -> str:
        phase = self._schedule.phase_at(step)
        has = "has a" if listener in self._schedule.listeners(sender, phase) else "has no"
        return f"Phase {phase} of the schedule {has} link from {sender} to {listener}."
