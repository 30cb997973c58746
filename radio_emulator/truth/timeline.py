"""What the events have made of the air and of the nodes' places, at any step."""

import bisect
import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

from radio_emulator.truth.events import EventSpec, Point

UNKNOWN_PLACE = math.nan, math.nan


@dataclass(frozen=True)
class Conditions:
    partition: EventSpec | None = None
    jams: tuple[EventSpec, ...] = ()
    sides: dict[int, int] = field(default_factory=dict)
    """The group of each node that the partition names. The rest are together in one more."""

    def separates(self, one: int, other: int) -> bool:
        return self.sides.get(one) != self.sides.get(other)

    def jam_at(self, point: Iterable[float]) -> EventSpec | None:
        for jam in self.jams:
            if jam.centre and jam.radius is not None and math.dist(jam.centre, point) <= jam.radius:
                return jam
        return None

    def after(self, event: EventSpec) -> "Conditions":
        match event.action:
            case "partition":
                sides = {node: n for n, group in enumerate(event.groups or ()) for node in group}
                return replace(self, partition=event, sides=sides)
            case "heal":
                return replace(self, partition=None, sides={})
        kept = (jam for jam in self.jams if event.centre not in (None, jam.centre))
        return replace(self, jams=(*kept, event) if event.action == "jam" else tuple(kept))


class Timeline:
    """A `kill` here turns off a radio. A daemon's is an outage, and is kept out of this."""

    def __init__(self, events: Iterable[EventSpec] = ()) -> None:
        self.revision = 0
        """It changes with each event added, for those who remember what they were told."""
        self._weather: list[EventSpec] = []
        self._conditions = [Conditions()]  # before those, and after as many as were asked about
        self._moves: dict[int, list[EventSpec]] = defaultdict(list)
        self._switches: dict[int, list[EventSpec]] = defaultdict(list)
        self._retasks: dict[int, list[EventSpec]] = defaultdict(list)
        self.orders: list[EventSpec] = []
        """The operator's orders, earliest first."""
        for event in events:
            self.add(event)

    @property
    def is_calm(self) -> bool:
        """Whether no event touches a link."""
        return not (self._weather or self._switches)

    @property
    def events(self) -> list[EventSpec]:
        lists = self._weather, self.orders, *self._moves.values(), *self._switches.values()
        return sorted((event for events in lists for event in events), key=_first_step)

    def add(self, event: EventSpec) -> None:
        """After any others of its step."""
        self.revision += 1
        if (node := event.subject) is None:
            del self._conditions[_count_through(self._weather, event.first_step) + 1 :]
            bisect.insort(self._weather, event, key=_first_step)
        elif event.is_order:
            bisect.insort(self.orders, event, key=_first_step)
            if event.action == "retask":
                bisect.insort(self._retasks[node], event, key=_first_step)
        else:
            by_node = self._switches if event.is_outage else self._moves
            bisect.insort(by_node[node], event, key=_first_step)

    def conditions(self, step: int) -> Conditions:
        count, known = _count_through(self._weather, step), self._conditions
        for event in self._weather[len(known) - 1 : count]:
            known.append(known[-1].after(event))
        return known[count]

    def move_of(self, node: int, step: int) -> EventSpec | None:
        """Return the node's latest `move`, `fix` or `release`, up to that step."""
        return _latest(self._moves.get(node), step)

    def place_of(self, node: int, step: int) -> Point | None:
        """Where a `move` or a `fix` holds it, if one does. That may be UNKNOWN_PLACE."""
        if (move := self.move_of(node, step)) is None:
            return None
        return move.to or (UNKNOWN_PLACE if move.action == "fix" else None)

    def orders_through(self, step: int) -> list[EventSpec]:
        return self.orders[: _count_through(self.orders, step)]

    def retask_of(self, agent: int, step: int) -> EventSpec | None:
        """Return the agent's latest `retask`, up to that step."""
        return _latest(self._retasks.get(agent), step)

    def is_off(self, node: int, step: int) -> bool:
        switch = _latest(self._switches.get(node), step)
        return switch is not None and switch.action == "kill"

    def forget_moves_before(self, step: int) -> None:
        """Or a program that steers nodes for days would fill the memory."""
        for moves in self._moves.values():
            del moves[: max(0, _count_through(moves, step) - 1)]


def _first_step(event: EventSpec) -> int:
    return event.first_step


def _count_through(events: list[EventSpec], step: int) -> int:
    return bisect.bisect(events, step, key=_first_step)


def _latest(events: list[EventSpec] | None, step: int) -> EventSpec | None:
    return events[count - 1] if events and (count := _count_through(events, step)) else None
