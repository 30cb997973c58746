"""One line of a flight log, decoded and checked against the mission."""

import msgspec

from agentd.basics.cells import sightings
from agentd.field.flight_log import FORMAT, OPENING_KIND, Entry, Opening
from agentd.mission.model import Mission
from agentd.wire.rejections import Reason

_LONGEST_ENTRY = 2**20  # decoded, a line takes many times its length
_FARTHEST = 2**31  # a real vehicle may stray off the grid, but not so far
_ROUNDING = 1e-6
_REASONS = {reason.value for reason in Reason}


class Damaged(Exception):
    """Says what is wrong with a line."""


class LaterFormat(Damaged):
    def __init__(self, number: int) -> None:
        super().__init__(f"it is in format {number}, and this Skyjury reads formats up to {FORMAT}")


class _Header(msgspec.Struct):
    """What every format begins with."""

    kind: str
    format: int = FORMAT


_HEADER = msgspec.json.Decoder(_Header, strict=False)
_LINE = msgspec.json.Decoder(Opening | Entry, strict=False)


def decode(text: str) -> Opening | Entry:
    try:
        header = _HEADER.decode(text)
        if header.kind == OPENING_KIND and header.format > FORMAT:
            raise LaterFormat(header.format)
        if header.kind != OPENING_KIND and len(text) > _LONGEST_ENTRY:
            raise Damaged("it is longer than the limit of 1 MB")
        line: Opening | Entry = _LINE.decode(text)
    except (msgspec.DecodeError, RecursionError) as error:
        raise Damaged(str(error)[:200]) from None
    return line


def vet(entry: Entry, mission: Mission) -> None:
    """Raises Damaged for what no daemon on this mission would write."""
    _vet_names(entry, mission)
    _vet_beliefs(entry, mission)
    cells = (entry.position, *sightings(entry.observation).values())
    if any(abs(coordinate) > _FARTHEST for cell in cells for coordinate in cell or ()):
        raise Damaged("it has a cell that is far off the grid")
    if entry.step > mission.spec.steps:
        raise Damaged(f"step {entry.step:,} is past the mission's last, {mission.spec.steps:,}")
    if not all(0 <= grounds.step <= mission.spec.steps for grounds in entry.grounds.values()):
        raise Damaged("it has a verdict from a step that the mission lacks")
    # A later release may know more reasons, and a hostile log could name them without end.
    if unknown := entry.rejected.keys() - _REASONS:
        entry.rejected["unknown"] = min(2**36, sum(map(entry.rejected.pop, unknown)))


def _vet_names(entry: Entry, mission: Mission) -> None:
    named = set(sightings(entry.observation))
    named.update(() if mission.spec.problem else (*entry.verdicts, *entry.grounds))
    named.update(sender for sender, _ in entry.heard)
    named.update(peer for grounds in entry.grounds.values() for peer in grounds.peers)
    if strangers := named - mission.index.keys():
        raise Damaged(f"it names agent {min(strangers)}, which the mission lacks")
    if not mission.knows(entry.verdicts, entry.grounds):
        raise Damaged("it has a verdict that this mission cannot give")
    if not entry.flight_status.keys() <= mission.corridors.keys():
        raise Damaged("it has the flight status of an agent that is on no flight")
    if mission.problem.objection_to(entry.observation or {}):
        raise Damaged("it has an observation that this mission cannot give")


def _vet_beliefs(entry: Entry, mission: Mission) -> None:
    if not len(entry.suspicion) == len(entry.local_suspicion) == len(mission.subjects):
        kind = "hypotheses" if mission.spec.problem else "agents"
        raise Damaged(f"its suspicions are not of {len(mission.subjects)} {kind}")
    listed = dict(entry.likeliest)
    if (
        len(listed) < len(entry.likeliest)
        or max(listed, default=0) >= mission.hypotheses.shape[1]
        or sum(listed.values()) > 1 + _ROUNDING
    ):
        raise Damaged("`likeliest` is not part of a belief")
