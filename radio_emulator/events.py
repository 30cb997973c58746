"""What the events have made of the air and of the nodes' places, at any step."""

import bisect
import itertools
import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Annotated, Literal, NamedTuple

from msgspec import Meta

from agentd.agent.attack_config import FromStep
from agentd.agent.orders import Action, HandoverSeconds, Order, Task
from agentd.common.schema import ConfigError, ConfigSection, Key
from agentd.mission.coverage import MAX_COORDINATE
from agentd.mission.flight_plan import FlightSpec
from agentd.mission.limits import AgentId, Waypoints, check_agent

# MERGED:
# What a scenario has happen in mid-mission. An event takes effect as its step opens.

MOST_ADDED_EVENTS = 100_000
"""To a scenario, live or from logs. They are stored in it, and it must still open."""

Coordinate = Annotated[float, Meta(ge=-MAX_COORDINATE, le=MAX_COORDINATE)]
Point = tuple[Coordinate, Coordinate]

# The keys that each action needs, and those that it may have.
_KEYS: dict[str, tuple[tuple[str, ...], tuple[str, ...]]] = {
    "kill": (("agent",), ()),
    "start": (("agent",), ()),
    "partition": (("groups",), ()),
    "heal": ((), ()),
    "jam": (("centre", "radius"), ()),
    "unjam": ((), ("centre",)),
    "move": (("agent", "to"), ("altitude_metres",)),
    "release": (("agent",), ()),
    "fix": (("agent",), ("to", "altitude_metres")),
    "excuse": (("agent",), ("via",)),
    "reinstate": (("agent",), ("via",)),
    "retask": (("agent",), ("via", "flight", "route", "handover_seconds")),
    "revoke": (("agent",), ("via",)),
}
_OTHER_KEYS = sorted({key for lists in _KEYS.values() for keys in lists for key in keys})


class EventSpec(ConfigSection, frozen=True, kw_only=True):
    step: FromStep
    action: Literal[
        "kill",
        "start",
        "partition",
        "heal",
        "jam",
        "unjam",
        "move",
        "release",
        "fix",
        "excuse",
        "reinstate",
        "retask",
        "revoke",
    ]
    agent: AgentId | None = None
    node: AgentId | None = None
    """Another word for `agent`."""
    groups: Annotated[tuple[tuple[AgentId, ...], ...], Meta(min_length=1)] | None = None
    centre: Point | None = None
    radius: Annotated[float, Meta(ge=0, le=MAX_COORDINATE)] | None = None
    to: Point | None = None
    altitude_metres: Coordinate | None = None
    via: AgentId | None = None
    """The one vehicle to which an order is handed. Without it, each is handed the order."""
    handover_seconds: HandoverSeconds | None = None
    route: Waypoints | None = None
    flight: FlightSpec | None = None

    def __post_init__(self) -> None:
        if self.agent is not None and self.node is not None:
            raise ConfigError(("node",), "it is another word for agent; remove one of the two")
        needed, allowed = _KEYS[self.action]
        for name in _OTHER_KEYS:
            value, key = (
                (self.subject, self._subject_key)
                if name == "agent"
                else (getattr(self, name), name)
            )
            if value is None and name in needed:
                raise ConfigError((key,), f"this key is required for {self.action}; add it")
            if value is not None and name not in needed + allowed:
                raise ConfigError((key,), f"{self.action} has no use for it; remove it")
        members = sorted(node for group in self.groups or () for node in set(group))
        if twice := [one for one, other in itertools.pairwise(members) if one == other]:
            raise ConfigError(("groups",), f"{twice[0]} is in two of them; keep it to one")

    @property
    def subject(self) -> int | None:
        return self.node if self.agent is None else self.agent

    @property
    def first_step(self) -> int:
        """Step 0 is only the prior, so an event there waits for step 1."""
        return max(1, self.step)

    @property
    def is_outage(self) -> bool:
        return self.action in ("kill", "start")

    @property
    def is_order(self) -> bool:
        return self.action in tuple(Action)

    def as_order(self, time_ns: int = 0) -> Order:
        assert self.subject is not None
        task, handover_seconds = None, self.handover_seconds or 0.0
        if self.action == "retask":
            task = Task(flight=self.flight, route=self.route, handover_seconds=handover_seconds)
        return Order(time_ns, Action(self.action), self.subject, task)

    def check_nodes(self, ids: Collection[int], key: Key) -> None:
        if self.subject is not None:
            check_agent(self.subject, ids, (*key, self._subject_key))
        if self.via is not None:
            check_agent(self.via, ids, (*key, "via"))
        for n, group in enumerate(self.groups or ()):
            for m, node in enumerate(group):
                check_agent(node, ids, (*key, "groups", n, m))

    @property
    def _subject_key(self) -> str:
        return "agent" if self.node is None else "node"


class Outage(NamedTuple):
    """A daemon is dead from one step until another, or for good. Its vehicle flies on."""

    kill_step: int
    agent: int
    start_step: int | None = None

    def covers(self, step: int) -> bool:
        return self.kill_step <= step and (self.start_step is None or step < self.start_step)


def find_outages(events: Sequence[EventSpec]) -> list[Outage]:
    """Events of one step go in the order given."""
    outages: list[Outage] = []
    dead: dict[int, int] = {}  # the step of the kill, by agent
    for n, event in sorted(enumerate(events), key=lambda numbered: numbered[1].step):
        agent, step = event.subject, event.first_step
        if agent is None or not event.is_outage:
            continue
        if event.action == "kill" and agent not in dead:
            dead[agent] = step
        elif event.action == "start" and agent in dead:
            outages.append(Outage(dead.pop(agent), agent, step))
        else:
            state, other = ("dead", "start") if agent in dead else ("running", "kill")
            raise ConfigError(
                ("events", n),
                f"agent {agent} is already {state} at step {event.step}; add a {other} before "
                "this, or remove it",
            )
    return _joined(outages + [Outage(step, agent) for agent, step in dead.items()])


def _joined(outages: list[Outage]) -> list[Outage]:
    """A daemon that is killed at the step at which it was started has not run at all."""
    joined: list[Outage] = []
    for outage in sorted(outages, key=lambda outage: outage.agent):
        if joined and (joined[-1].agent, joined[-1].start_step) == (outage.agent, outage.kill_step):
            outage = outage._replace(kill_step=joined.pop().kill_step)
        joined.append(outage)
    return sorted(joined, key=lambda outage: outage.kill_step)


# MERGED:
# What the events have made of the air and of the nodes' places, at any step.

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
