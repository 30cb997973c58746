"""Which links there are at each step, and what stands in the way of the rest."""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from agentd.basics.dice import Dice, Stream
from agentd.mission.geography.reach import Reach
from agentd.mission.radio.link_table import LinkTable
from agentd.mission.radio.schedule import Schedule
from radio_emulator.air.accounts import Drop
from radio_emulator.air.neighbours import Neighbourhood, Points
from radio_emulator.air.propagation import (
    ByBudget,
    ByRange,
    BySchedule,
    ByTable,
    Link,
    Propagation,
)
from radio_emulator.air.radio import EmulatedRadio
from radio_emulator.truth.timeline import Timeline

_STEPS_KEPT = 8


class Explanation(NamedTuple):
    barrier: Drop | None
    detail: str


class Sky:
    """Every answer follows from the step and the events alone, so steps may come in any order."""

    def __init__(
        self,
        radio: EmulatedRadio,
        reaches: Mapping[int, Reach],
        positions: Callable[[int], Points],
        step_ns: int,
        *,
        heights: Callable[[int], NDArray[np.float64]] | None = None,
        timeline: Timeline | None = None,
        cell_metres: float = 1.0,
        seed: int = 0,
    ) -> None:
        """`positions(step)` and `heights(step)` are in cells, in the order of `reaches`."""
        self._heights = heights
        self.radio, self.reaches, self.positions, self.step_ns = radio, reaches, positions, step_ns
        self.timeline, self.cell_metres = timeline or Timeline(), cell_metres
        self.nodes = list(reaches)
        self._rows = {node: row for row, node in enumerate(reaches)}
        self._propagation = self._model(seed)
        self._own_radios: set[int] = set()
        self._surveys = lru_cache(maxsize=_STEPS_KEPT)(self._survey)

    def set_own_radio(self, node: int, has_one: bool) -> None:
        """Between two nodes that have real radios, nothing is carried here."""
        if has_one != (node in self._own_radios):
            self._own_radios ^= {node}
            self._surveys.cache_clear()

    def links(self, sender: int, step: int) -> list[Link]:
        """To those in range, barred or not."""
        nodes, known = self._surveys(step, self.timeline.revision)
        if sender not in known:
            links = self._propagation.links(sender, step, nodes)
            if not self.timeline.is_calm:
                links = [self._amid_events(sender, link, step, nodes.points) for link in links]
            if sender in self._own_radios:
                links = [self._past_own_radio(link) for link in links]
            known[sender] = links
        return known[sender]

    def all_links(self, step: int) -> Iterator[tuple[int, Link]]:
        """With their senders, in order of both ids."""
        for sender in sorted(self.nodes):
            yield from ((sender, link) for link in sorted(self.links(sender, step)))

    def places(self, step: int) -> dict[int, list[float]]:
        """Return each node's x and y in cells, and then its altitude if the nodes have those."""
        heights = [self._heights(step)] if self._heights else []
        points = np.column_stack([self.positions(step), *heights])
        return dict(zip(self.nodes, points.tolist(), strict=True))

    def explain(self, sender: int, listener: int, step: int) -> Explanation:
        nodes, _ = self._surveys(step, self.timeline.revision)
        points = nodes.points
        for node in (sender, listener) if self.radio.goes_by_distance else ():
            if math.isnan(points[self._rows[node]][0]):
                return Explanation(Drop.OUT_OF_RANGE, f"Node {node} has no position yet.")
        figures = self._propagation.explain(sender, listener, step, nodes)
        link = next((k for k in self.links(sender, step) if k.listener == listener), None)
        if link is None:
            return Explanation(Drop.OUT_OF_RANGE, figures)
        if link.barrier is None:
            loss = self.radio.chance_of_loss(link.loss, None)
            lossy = f" The link loses {100 * loss:.4g}% of frames." if loss else ""
            return Explanation(Drop.LOSS if loss >= 1 else None, figures + lossy)
        return Explanation(link.barrier, f"{self._describe(sender, link, step, points)} {figures}")

    def _describe(self, sender: int, link: Link, step: int, points: Points) -> str:
        there, conditions = points[self._rows[link.listener]], self.timeline.conditions(step)
        match link.barrier:
            case Drop.OBSTACLE:
                terrain = self.reaches[sender].terrain
                first, *_ = terrain.between(points[self._rows[sender]], there)
                return f"Obstacle {first} is between them."
            case Drop.PARTITION if conditions.partition:
                return f"The partition of step {conditions.partition.step} is between them."
            case Drop.OWN_RADIO:
                return "Both have real radios, and only those decide whether they hear each other."
            case Drop.JAMMED if jam := conditions.jam_at(there):
                return f"Node {link.listener} is in the area jammed at step {jam.step}."
        off = sender if self.timeline.is_off(sender, step) else link.listener
        return f"Node {off} has been killed."

    def _past_own_radio(self, link: Link) -> Link:
        return replace(link, barrier=Drop.OWN_RADIO) if link.listener in self._own_radios else link

    def _amid_events(self, sender: int, link: Link, step: int, points: Points) -> Link:
        timeline, conditions = self.timeline, self.timeline.conditions(step)
        if link.barrier:
            return link
        if conditions.separates(sender, link.listener):
            return replace(link, barrier=Drop.PARTITION)
        if conditions.jam_at(points[self._rows[link.listener]]):
            return replace(link, barrier=Drop.JAMMED)
        if timeline.is_off(sender, step) or timeline.is_off(link.listener, step):
            return replace(link, barrier=Drop.DEAD_NODE)
        return link

    def _survey(self, step: int, revision: int) -> tuple[Neighbourhood, dict[int, list[Link]]]:
        """`revision` is only a part of the cache's key."""
        heights = self._heights(step) if self._heights else None
        return Neighbourhood(self.positions(step), self._propagation.usual_cells, heights), {}

    def _model(self, seed: int) -> Propagation:
        radio = self.radio
        match radio.model:
            case "schedule":
                return BySchedule(Schedule(radio.schedule or ()))
            case "table":
                return ByTable(LinkTable(radio.links or ()), self.step_ns)
            case "budget" if radio.budget:
                dice = Dice(seed, Stream.SHADOWING)
                return ByBudget(self.reaches, radio.budget, self.cell_metres, dice)
        return ByRange(self.reaches)
