"""An order of the operator's, and the signed frames in which it travels.

Vehicles only pass orders on, so none can make or change one. An order is cut into parts that each
fit a frame, and the operator signs every part. A vehicle can thus verify each frame alone, whoever
sent it and in whatever sequence the frames come. All numbers are big-endian.

    frame    c1 4f, the order's time (8), this part's index (2), the number of parts (2),
             the part, and the signature (64)
    body     the action (1), the agent (4) and, for a retask, its task as compressed JSON

A signature covers the sortie's scope too, so an order holds for one sortie only.
"""

import hashlib
import struct
import zlib
from enum import StrEnum
from typing import Annotated, NamedTuple

import msgpack
import msgspec
from msgspec import Meta
from nacl.exceptions import BadSignatureError
from nacl.signing import SigningKey, VerifyKey

from agentd.basics.defaults import MAX_HANDOVER_SECONDS
from agentd.basics.errors import InputError
from agentd.documents.schema import BadKey, Document, Table, build, to_document
from agentd.mission.flight_plan import FlightSpec
from agentd.mission.limits import Waypoints
from agentd.mission.spec import AgentSpec, MissionSpec
from agentd.wire.frames import ORDER_MARK
from agentd.wire.rejections import Reason, Rejected
from agentd.wire.signing import SIGNATURE_BYTES

MAX_TASK_BYTES = 32 * 1024

_HEADER, _BODY = struct.Struct(f">{len(ORDER_MARK)}sqHH"), struct.Struct(">BI")
_LARGEST_FRAME_BYTES = 255  # Small frames are lost less often, and no network has to split them.

HandoverSeconds = Annotated[float, Meta(ge=0, le=MAX_HANDOVER_SECONDS)]


class Action(StrEnum):
    """A frame gives an action by its position in this list."""

    EXCUSE = "excuse"
    REINSTATE = "reinstate"
    RETASK = "retask"
    REVOKE = "revoke"


class Task(Table, frozen=True, kw_only=True):
    """A vehicle's new mission. It has a flight or a route, with the keys of a mission's agent."""

    flight: FlightSpec | None = None
    route: Waypoints | None = None
    start: tuple[int, int] | None = None
    handover_seconds: HandoverSeconds = 0.0
    """For how long the vehicle is not judged, while it is given the mission and turns to it."""

    def encode(self) -> bytes:
        return zlib.compress(msgspec.json.encode(to_document(self, defaults=False)), level=9)

    def check(self, mission: MissionSpec, agent: AgentSpec) -> None:
        """Raise BadKey unless this agent of the mission can be given the task."""
        needed, other = ("flight", "route") if agent.flight else ("route", "flight")
        if getattr(self, other) is not None:
            problem = f"agent {agent.id} is on a {needed}, so its new mission must be one too"
            raise BadKey((other,), problem)
        if getattr(self, needed) is None:
            raise BadKey((needed,), "this key is required for retask; add it")
        # A flight may leave the grid, but a route is made of its cells.
        for key, point in self.flight.points() if self.flight else ():
            if mission.is_far_off_the_grid(point):
                problem = "the mission goes over 20 km from the team's grid; is it of another site?"
                raise BadKey(("flight", *key), problem)
        mission.check_waypoints(self.route, agent.id, ("route",))
        if self.start:
            if agent.flight or agent.motion == "cells":
                raise BadKey(("start",), "only a route of waypoints has a use for it; remove it")
            mission.check_cell(self.start, f"agent {agent.id}'s start", ("start",))
        if (size := len(self.encode())) > MAX_TASK_BYTES:
            problem = f"it takes {size:,} bytes, and an order holds {MAX_TASK_BYTES:,}"
            raise BadKey((needed,), f"{problem}; give it fewer waypoints")

    def given_to(self, agent: AgentSpec) -> AgentSpec:
        """Return the agent as it is with this task. It keeps its radio and its sensor."""
        return msgspec.structs.replace(
            agent, flight=self.flight, route=self.route, start=self.start
        )


class Order(msgspec.Struct, frozen=True):
    time_ns: int
    """When it was given, counted from the sortie's start. No two orders have the same time."""
    action: Action
    agent: int
    task: Task | None = None

    def encode(self) -> bytes:
        """Return the order's body."""
        task = self.task.encode() if self.task else b""
        return _BODY.pack(list(Action).index(self.action), self.agent) + task

    @classmethod
    def decode(cls, time_ns: int, body: bytes) -> "Order":
        """Raise BadKey unless the body is that of an order."""
        try:
            number, agent = _BODY.unpack_from(body)
            action, task = list(Action)[number], None
            if action == Action.RETASK:
                text = zlib.decompress(body[_BODY.size :])
                task = build(Task, msgspec.json.decode(text, type=Document))
        except (struct.error, IndexError, zlib.error, ValueError, RecursionError, InputError):
            raise BadKey((), "this Skyjury cannot read that order") from None
        return cls(time_ns, action, agent, task)

    def check(self, mission: MissionSpec) -> None:
        """Raise BadKey unless a team on this mission can obey the order."""
        agent = next((each for each in mission.agents if each.id == self.agent), None)
        if agent is None:
            raise BadKey(("agent",), f"there is no agent {self.agent} in the mission")
        hypotheses = mission.inference.hypotheses
        if self.action in (Action.EXCUSE, Action.RETASK) and hypotheses != "open":
            raise BadKey(
                ("action",), f'{self.action} needs inference.hypotheses = "open"; set that'
            )
        if self.action == Action.REINSTATE and mission.problem:
            raise BadKey(("action",), "named hypotheses accuse no agent, so none can be reinstated")
        if self.task:
            self.task.check(mission, agent)


class Part(NamedTuple):
    """What one frame holds. Its signature has been verified."""

    time_ns: int
    number: int
    total: int
    data: bytes


def scope_of(mission_digest: bytes, roster_digest: bytes, start_ns: int) -> bytes:
    """Return the digest that names a sortie in the signatures of its orders."""
    identity = msgpack.packb(["skyjury order", mission_digest, roster_digest, start_ns])
    return hashlib.sha256(identity).digest()


def sign_order(order: Order, key: SigningKey, scope: bytes, frame_bytes: int) -> list[bytes]:
    """Return the order's frames, for a radio whose frames hold `frame_bytes`."""
    body = order.encode()
    room = min(frame_bytes, _LARGEST_FRAME_BYTES) - _HEADER.size - SIGNATURE_BYTES
    parts = [body[offset : offset + room] for offset in range(0, len(body), room)]
    unsigned = (
        _HEADER.pack(ORDER_MARK, order.time_ns, number, len(parts)) + part
        for number, part in enumerate(parts)
    )
    return [data + key.sign(scope + data).signature for data in unsigned]


def read_part(frame: bytes, operator: VerifyKey | None, scope: bytes) -> Part:
    """Raise Rejected unless the operator has signed this frame for this sortie."""
    data, signature = frame[:-SIGNATURE_BYTES], frame[-SIGNATURE_BYTES:]
    if len(data) <= _HEADER.size or len(frame) > _LARGEST_FRAME_BYTES:
        raise Rejected(Reason.MALFORMED)
    if operator is None:
        raise Rejected(Reason.UNKNOWN_SENDER)
    try:
        operator.verify(scope + data, signature)
    except BadSignatureError:
        raise Rejected(Reason.BAD_SIGNATURE) from None
    _, time_ns, number, total = _HEADER.unpack_from(data)
    return Part(time_ns, number, total, data[_HEADER.size :])
