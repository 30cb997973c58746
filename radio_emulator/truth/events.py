"""What a scenario has happen in mid-mission. An event takes effect as its step opens."""

import itertools
from collections.abc import Collection, Sequence
from typing import Annotated, Literal, NamedTuple

from msgspec import Meta

from agentd.attacks.config import FromStep
from agentd.documents.schema import BadKey, Key, Table
from agentd.mission.flight_plan import FlightSpec
from agentd.mission.geography.terrain import MAX_COORDINATE
from agentd.mission.limits import AgentId, Waypoints, check_agent
from agentd.orders.order import Action, HandoverSeconds, Order, Task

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


class EventSpec(Table, frozen=True, kw_only=True):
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
            raise BadKey(("node",), "it is another word for agent; remove one of the two")
        needed, allowed = _KEYS[self.action]
        for name in _OTHER_KEYS:
            value, key = (
                (self.subject, self._subject_key)
                if name == "agent"
                else (getattr(self, name), name)
            )
            if value is None and name in needed:
                raise BadKey((key,), f"this key is required for {self.action}; add it")
            if value is not None and name not in needed + allowed:
                raise BadKey((key,), f"{self.action} has no use for it; remove it")
        members = sorted(node for group in self.groups or () for node in set(group))
        if twice := [one for one, other in itertools.pairwise(members) if one == other]:
            raise BadKey(("groups",), f"{twice[0]} is in two of them; keep it to one")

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
            raise BadKey(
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
