"""What a vehicle writes down in the field, where nobody knows the truth.

A log is JSON Lines: an `Opening` each time that the daemon takes up the sortie, and an `Entry`
for each step that it closes. See docs/reference/files.md.
"""

import math
from typing import Annotated

import msgspec
import numpy as np
from msgspec import Meta

from agentd import __version__
from agentd.basics.cells import Cell, Observation, Position
from agentd.basics.start_time import format_start
from agentd.documents.schema import Document, to_document
from agentd.inference.hypotheses import JointHypotheses
from agentd.inference.verdicts import Verdict
from agentd.mission.limits import Probability
from agentd.node import Node
from agentd.report import FlightStatus, Grounds, Report
from agentd.wire.testbed import Sensing

FORMAT = 1
OPENING_KIND = "skyjury-flight-log"

_MOST_HYPOTHESES, _LEAST_PROBABILITY = 32, 0.001

_Count = Annotated[int, Meta(ge=0, le=2**36)]  # so that a mission's sum fits in 64 bits


class Opening(msgspec.Struct, kw_only=True, tag=OPENING_KIND, tag_field="kind"):
    format: int
    skyjury: str
    """The version that wrote it."""
    agent: int
    start_ns: int
    sortie: str
    """The digest of the mission, the roster and the start time."""
    mission: Document


class Entry(msgspec.Struct, kw_only=True, omit_defaults=True, tag="step", tag_field="kind"):
    """As `Report`, with the beliefs cut down to what an SD card can take at every step."""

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


def log_name(node: Node) -> str:
    """With the digest, a mission or roster that is put right in flight gets a log of its own."""
    start = format_start(node.sortie.start_ns).replace("-", "").replace(":", "")
    return f"flight-{node.id}-{start}-{node.sortie.digest[:4].hex()}.jsonl"


def opening_line(node: Node) -> bytes:
    opening = Opening(
        format=FORMAT,
        skyjury=__version__,
        agent=node.id,
        start_ns=node.sortie.start_ns,
        sortie=node.sortie.digest.hex(),
        mission=to_document(node.mission.spec),
    )
    return msgspec.json.encode(opening) + b"\n"


def entry_line(node: Node, report: Report, sensing: Sensing, *, late: bool) -> bytes:
    """Of the step that the node has just closed."""
    hypotheses = node.mission.hypotheses
    entry = Entry(
        step=report.step,
        position=sensing.position,
        observation=report.readings,
        heard=report.heard,
        suspicion=report.suspicion,
        local_suspicion=hypotheses.suspicion(hypotheses.statuses_in(report.local_belief)).tolist(),
        likeliest=_likeliest(report) if isinstance(hypotheses, JointHypotheses) else [],
        verdicts=report.verdicts,
        grounds=report.grounds,
        case_one=report.case_one,
        late=late,
        collapsed=report.collapsed,
        impossible_readings=report.impossible_readings,
        rejected=report.rejected,
        messages_sent=report.messages_sent,
        bytes_sent=report.bytes_sent,
        excused=sorted(node.mind.excused),
        position_metres=sensing.navigation and sensing.navigation.rounded(),
        flight_status=report.flight_status,
    )
    return msgspec.json.encode(entry) + b"\n"


def _likeliest(report: Report) -> list[tuple[int, float]]:
    places = np.argsort(-report.actual_belief, kind="stable")[:_MOST_HYPOTHESES].tolist()
    # By the same `exp` as the trace: numpy's differs in the last bit.
    chances = ((place, min(1.0, math.exp(report.actual_belief[place]))) for place in places)
    return [(place, chance) for place, chance in chances if chance >= _LEAST_PROBABILITY]
