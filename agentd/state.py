"""What a node needs to carry on after a crash, and its bytes. See docs/reference/files.md.

    "skyjury state\\n"   format, 2 bytes   SHA-256 of the rest   a msgpack map

The inbox is left out. It is as large as a belief for each peer, and peers fill it again.
"""

import hashlib
import struct

import msgspec

from agentd.inference.verdicts import Verdict
from agentd.protocol.claims import Deviation
from agentd.report import FlightStatus, Grounds
from agentd.wire.replay import MAX_STEPS_AHEAD, Marks

FORMAT = 1

_MAGIC = b"skyjury state\n"
_HEADER = struct.Struct(f">{len(_MAGIC)}sH32s")


class UnusableState(Exception):
    """Reads as "the saved state …"."""


class SpentState(UnusableState):
    """Of an earlier sortie that was flown to its end. Nothing is wrong."""


class StoredOrder(msgspec.Struct, frozen=True, array_like=True):
    step: int
    """The last step that had been closed when the order was taken."""
    frames: list[bytes]


class State(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    mission_digest: bytes
    sortie_digest: bytes
    agent: int
    step: int
    """The last whose readings it holds."""
    local_statuses: bytes
    actual_belief: bytes
    verdicts: dict[int, Verdict]
    grounds: dict[int, Grounds]
    advisers: list[int]
    """The peers whose beliefs it last used."""
    marks: dict[int, Marks]
    evidence: bytes | None = None
    """Under the witness rule."""
    rule: bytes | None = None
    """What a user's own rule has saved."""
    excused: list[int] = []
    flight_status: dict[int, FlightStatus] = {}
    deviations: dict[int, Deviation] = {}
    orders: list[StoredOrder] = []
    """These are in the sequence in which they were taken."""

    @property
    def is_timely(self) -> bool:
        """A mark from further ahead than a message may be would lock its peer out."""
        spent = (step for marks in self.marks.values() for step in (marks.last, *marks.early))
        past = [each.step for each in self.grounds.values()] + [each.step for each in self.orders]
        return max(spent, default=0) <= self.step + MAX_STEPS_AHEAD and all(
            0 <= step <= self.step for step in past
        )


def encode_state(state: State) -> bytes:
    body = msgspec.msgpack.encode(state)
    return _HEADER.pack(_MAGIC, FORMAT, hashlib.sha256(body).digest()) + body


def decode_state(data: bytes) -> State:
    if len(data) < _HEADER.size or not data.startswith(_MAGIC):
        raise UnusableState("is damaged: it does not begin as a state file does")
    (_, number, checksum), body = _HEADER.unpack_from(data), data[_HEADER.size :]
    if number != FORMAT:
        raise UnusableState(f"is in format {number}, and this Skyjury reads format {FORMAT}")
    if checksum != hashlib.sha256(body).digest():
        raise UnusableState("is damaged: its checksum is wrong")
    try:
        return msgspec.msgpack.decode(body, type=State)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise UnusableState(f"is damaged: {error}") from None
