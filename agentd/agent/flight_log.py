"""What a vehicle writes down in the field, where nobody knows the truth.

A log is JSON Lines: an `Opening` each time that the daemon takes up the sortie, and an `Entry`
for each step that it closes. Each line ends in a signature of its own, which covers the sortie, so
a line can be checked wherever it is found, and damage to one costs no other. Logs in format 1 have
no signatures. See docs/reference/files.md.
"""

import base64
import math
import re
from typing import Annotated

import msgspec
import numpy as np
from msgspec import Meta
from nacl.exceptions import BadSignatureError
from nacl.signing import SigningKey, VerifyKey

from agentd import __version__
from agentd.agent.node import Node
from agentd.agent.orders import OrderEntry
from agentd.agent.report import FlightStatus, Grounds, Report, StepInput
from agentd.common.geometry import Cell, Position
from agentd.common.schema import Document, to_document
from agentd.common.start_time import format_start
from agentd.inference.verdicts import Verdict
from agentd.mission.limits import Probability
from agentd.mission.sensors import Observation

FORMAT, UNSIGNED_FORMAT = 2, 1
OPENING_KIND = "skyjury-flight-log"

_MOST_HYPOTHESES, _LEAST_PROBABILITY = 32, 0.001

# What is signed for a frame or an order begins with a digest, and for a beacon with other words.
_PURPOSE = b"skyjury flight log\n"
_SIGNATURE_FIELD = re.compile(rb',"signature":"([A-Za-z0-9+/]{86}==)"}')
_SIGNATURE_FIELD_BYTES = 104

_Offset = Annotated[int, Meta(ge=0, le=2**62)]
_Count = Annotated[int, Meta(ge=0, le=2**36)]  # so that a mission's sum fits in 64 bits


class Opening(msgspec.Struct, kw_only=True, omit_defaults=True, tag=OPENING_KIND, tag_field="kind"):
    format: int
    skyjury: str
    """The version that wrote it."""
    agent: int
    offset: _Offset = 0
    """The size of the file when the daemon took it up. It puts restarts in order with no clock."""
    start_ns: int
    sortie: str
    """The digest of the mission, the roster and the start time."""
    mission: Document
    roster: dict[int, str] = {}
    operator_key: str | None = None
    """These two hold the roster's public keys, in hexadecimal."""
    continues: str | None = None
    """The SHA-256 of the unsigned log that the vehicle kept of this sortie before an upgrade."""


class Entry(msgspec.Struct, kw_only=True, omit_defaults=True, tag="step", tag_field="kind"):
    """As `Report`, with the beliefs cut down to what an SD card can take at every step."""

    agent: int | None = None
    offset: _Offset = 0
    """These two are as in the opening before it. Format 1 has neither."""
    step: _Count
    position: Cell | None
    observation: Observation | None
    heard: list[tuple[int, _Count]]
    suspicion: list[Probability]
    local_suspicion: list[Probability]
    """The local belief is the product of these."""
    likeliest: list[tuple[_Count, Probability]]
    """A joint belief's largest probabilities, each after its place. `suspicion` holds any other."""
    verdicts: dict[int, Verdict]
    """Those that changed or, after a gap, all."""
    grounds: dict[int, Grounds]
    case_one: _Count
    late: bool
    collapsed: _Count
    impossible_readings: _Count
    rejected: dict[str, _Count]
    messages_sent: _Count
    bytes_sent: _Count
    excused: list[int] = []
    position_metres: Position | None = None
    flight_status: dict[int, FlightStatus] = {}
    """The statuses that changed or, after a gap, all of them."""
    orders: list[OrderEntry] = []
    """The orders taken since the line before or, in the first line after an opening, all."""


def log_name(node: Node, *, signed: bool = True) -> str:
    """Return the file's name. A mission or roster that is put right in flight gets a new file."""
    start = format_start(node.sortie.start_ns).replace("-", "").replace(":", "")
    version = "-v2" if signed else ""
    return f"flight-{node.id}-{start}-{node.sortie.digest[:4].hex()}{version}.jsonl"


class FlightLog:
    """Makes the lines that one run of a daemon adds to its log. See `Opening` for the arguments."""

    def __init__(
        self, node: Node, key: SigningKey, offset: int = 0, continues: str | None = None
    ) -> None:
        self._node, self._key, self._offset, self._continues = node, key, offset, continues
        self.name = log_name(node)
        self._orders_logged = 0

    def opening_line(self) -> bytes:
        node, roster = self._node, self._node.sortie.roster
        opening = Opening(
            format=FORMAT,
            skyjury=__version__,
            agent=node.id,
            offset=self._offset,
            start_ns=node.sortie.start_ns,
            sortie=node.sortie.digest.hex(),
            mission=to_document(node.mission.spec),
            roster={agent: bytes(key).hex() for agent, key in roster.agents.items()},
            operator_key=bytes(roster.operator).hex() if roster.operator else None,
            continues=self._continues,
        )
        return self._signed(opening)

    def entry_line(self, report: Report, sensing: StepInput, *, late: bool) -> bytes:
        """Return the line of the step that the node has just closed."""
        node, hypotheses = self._node, self._node.mission.hypotheses
        entry = Entry(
            agent=node.id,
            offset=self._offset,
            step=report.step,
            position=sensing.position,
            observation=report.readings,
            heard=report.heard,
            suspicion=report.suspicion,
            local_suspicion=hypotheses.suspicion(
                hypotheses.marginals(report.local_belief)
            ).tolist(),
            likeliest=_likeliest(report) if hypotheses.has_correlations else [],
            verdicts=report.verdicts,
            grounds=report.grounds,
            case_one=report.case_one,
            late=late,
            collapsed=report.collapsed,
            impossible_readings=report.impossible_readings,
            rejected=report.rejected,
            messages_sent=report.messages_sent,
            bytes_sent=report.bytes_sent,
            excused=node.excused,
            position_metres=sensing.navigation and sensing.navigation.rounded(),
            flight_status=report.flight_status,
            orders=node.orders.entries()[self._orders_logged :],
        )
        self._orders_logged = len(node.orders.held)
        return self._signed(entry)

    def _signed(self, line: Opening | Entry) -> bytes:
        return sign_line(msgspec.json.encode(line), self._key, self._node.sortie.digest)


def sign_line(body: bytes, key: SigningKey, sortie_digest: bytes) -> bytes:
    """Return a JSON object as a line of the log, with its signature as its last field."""
    signature = key.sign(_PURPOSE + sortie_digest + body).signature
    return b'%s,"signature":"%s"}\n' % (body[:-1], base64.b64encode(signature))


def is_signed_by(line: bytes, key: VerifyKey, sortie_digest: bytes) -> bool:
    """Return whether `sign_line` made this line, which is given without its newline."""
    if not (field := _SIGNATURE_FIELD.fullmatch(line[-_SIGNATURE_FIELD_BYTES:])):
        return False
    body = line[:-_SIGNATURE_FIELD_BYTES] + b"}"
    try:
        key.verify(_PURPOSE + sortie_digest + body, base64.b64decode(field[1]))
    except BadSignatureError:
        return False
    return True


def _likeliest(report: Report) -> list[tuple[int, float]]:
    places = np.argsort(-report.actual_belief, kind="stable")[:_MOST_HYPOTHESES].tolist()
    # By the same `exp` as the trace: numpy's differs in the last bit.
    chances = ((place, min(1.0, math.exp(report.actual_belief[place]))) for place in places)
    return [(place, chance) for place, chance in chances if chance >= _LEAST_PROBABILITY]
