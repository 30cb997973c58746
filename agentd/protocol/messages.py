"""A vehicle's "here I am", sent in the field before and during a sortie. It carries no belief."""

import math
import struct
from collections.abc import Mapping, Sequence
from enum import IntEnum
from typing import Any, Literal, NamedTuple

import numpy as np
from msgspec import Struct
from nacl.exceptions import BadSignatureError
from nacl.signing import SigningKey

from agentd.common.geometry import Position
from agentd.inference.beliefs import ZERO, LogProbs
from agentd.protocol.frames import (
    ORDER_MARK,
    SIGNATURE_BYTES,
    TAG_BYTES,
    Fragment,
    Head,
    Reader,
    Reason,
    Rejected,
    Roster,
    Sortie,
)

# MERGED:
# A belief as bytes: its logarithms, as little-endian IEEE binary64 or, when compact, binary16.

Encoding = Literal["exact", "compact"]

_TYPES: dict[Encoding, np.dtype[Any]] = {"exact": np.dtype("<f8"), "compact": np.dtype("<f2")}
_LOWEST_COMPACT = -65504.0


def encoded_bytes(shape: tuple[int, ...], encoding: Encoding = "exact") -> int:
    return math.prod(shape) * _TYPES[encoding].itemsize


def encode_belief(belief: LogProbs, encoding: Encoding = "exact") -> bytes:
    values = _rounded_up(belief) if encoding == "compact" else belief
    return values.astype(_TYPES[encoding], copy=False).tobytes()


def decode_belief(payload: bytes, shape: tuple[int, ...], encoding: Encoding = "exact") -> LogProbs:
    """The values as sent. Normalising them would undo the compact encoding's rounding up."""
    if len(payload) == encoded_bytes(shape, encoding):
        values = np.frombuffer(payload, _TYPES[encoding])
        if is_belief(values, shape):
            return values.astype(np.float64, copy=False).reshape(shape)
    raise Rejected(Reason.INVALID_BELIEF)


def is_belief(values: LogProbs, shape: tuple[int, ...]) -> bool:
    """NaN fails too. The sum is not tested: the rules are safe against any probabilities."""
    return values.size == math.prod(shape) and bool((values <= 0).all())


def _rounded_up(belief: LogProbs) -> LogProbs:
    """Never below the belief, so that no peer thinks less of the truth for the rounding."""
    nearest = np.where(belief == ZERO, ZERO, belief.clip(min=_LOWEST_COMPACT)).astype(np.float16)
    above = np.nextafter(nearest, np.float16(0))
    return np.where(nearest < belief, above, nearest).astype(np.float64)


# MERGED:
# A vehicle's claim of its own position, and its reasons for accusing others, as bytes.
#
# In a mission that has flights, they follow the belief in the payload of every message, so the
# message's signature covers them. All numbers are little-endian.
#
#     claim        x, y and z in metres as binary32, then its age in steps        13 bytes
#     deviation    the subject's row, kind, direction, leg, metres and seconds    12 bytes each
#
# A vehicle that does not know its position sends NaN for x and y, and one that does not know its
# altitude sends NaN for z. A deviation only explains an accusation. It is never evidence.

MAX_METRES = 1e8
MAX_AGE_STEPS = 255

_CLAIM, _DEVIATION = struct.Struct("<fffB"), struct.Struct("<HBBIHH")
_LARGEST_COUNT = 0xFFFF
_DIRECTIONS = (
    *("north", "north-east", "east", "south-east"),
    *("south", "south-west", "west", "north-west"),
)


class Claim(NamedTuple):
    """Where a vehicle's own navigation said that it was, at a step."""

    step: int
    position: Position


class DeviationKind(IntEnum):
    BESIDE = 0
    ABOVE = 1
    BELOW = 2
    TOO_FAST = 3
    SEEN_AWAY_FROM_CLAIM = 4
    SEEN_OUTSIDE_CORRIDOR = 5
    NOT_SEEN = 6


_SENTENCES = {
    DeviationKind.BESIDE: "{metres} {direction} of leg {leg}",
    DeviationKind.ABOVE: "{metres} above leg {leg}",
    DeviationKind.BELOW: "{metres} below leg {leg}",
    DeviationKind.TOO_FAST: "{metres} further along leg {leg} than it could have flown",
    DeviationKind.SEEN_AWAY_FROM_CLAIM: "seen {metres} {direction} of where it claimed to be",
    DeviationKind.SEEN_OUTSIDE_CORRIDOR: "seen {metres} {direction} of leg {leg}",
    DeviationKind.NOT_SEEN: "not seen where it claimed to be, {metres} from the sensor,",
}


class Deviation(NamedTuple):
    """How a vehicle has left its mission, or how its claims differ from what a sensor saw."""

    kind: DeviationKind
    direction: int
    """The nearest of the compass's eight points, counted clockwise from north."""
    leg: int
    metres: int
    seconds: int

    @classmethod
    def of(
        cls,
        kind: DeviationKind,
        metres: float,
        seconds: float,
        offset: tuple[float, float] = (0.0, 0.0),
        leg: int = 0,
    ) -> "Deviation":
        """Round the figures to what a message can hold. `offset` points east and north."""
        direction = round(math.atan2(*offset) / math.tau * len(_DIRECTIONS)) % len(_DIRECTIONS)
        whole_metres, whole_seconds = (round(min(n, _LARGEST_COUNT)) for n in (metres, seconds))
        return cls(kind, direction, leg, whole_metres, whole_seconds)

    @property
    def fits_a_message(self) -> bool:
        limits = len(_DIRECTIONS) - 1, 0xFFFF_FFFF, _LARGEST_COUNT, _LARGEST_COUNT
        return all(0 <= value <= limit for value, limit in zip(self[1:], limits, strict=True))

    def describe(self) -> str:
        """Return a phrase such as "62 m east of leg 4 for 5 s"."""
        direction = _DIRECTIONS[self.direction]
        metres = f"{self.metres:,} m" if self.metres < _LARGEST_COUNT else "over 65 km"
        where = _SENTENCES[self.kind].format(metres=metres, direction=direction, leg=self.leg)
        return f"{where} for {self.seconds:,} s"


class ClaimCodec:
    """Writes and reads the part of a payload that follows the belief, for one team."""

    def __init__(self, ids: Sequence[int], f: int) -> None:
        self._ids, self._rows = ids, {agent: row for row, agent in enumerate(ids)}
        self._most_deviations = min(max(1, f), len(ids))
        self.least_bytes = _CLAIM.size
        self.most_bytes = _CLAIM.size + self._most_deviations * _DEVIATION.size

    def encode(self, step: int, claim: Claim | None, deviations: Mapping[int, Deviation]) -> bytes:
        """Return the bytes for the message of `step`. Of too many deviations, the last are kept."""
        if claim is None or step - claim.step > MAX_AGE_STEPS:
            data = _CLAIM.pack(math.nan, math.nan, math.nan, 0)
        else:
            axes = (
                math.nan if axis is None else min(max(-MAX_METRES, axis), MAX_METRES)
                for axis in claim.position
            )
            data = _CLAIM.pack(*axes, step - claim.step)
        for subject, deviation in list(deviations.items())[-self._most_deviations :]:
            data += _DEVIATION.pack(self._rows[subject], *deviation)
        return data

    def decode(self, step: int, data: bytes) -> tuple[Claim | None, dict[int, Deviation]]:
        """Return the claim, and the deviations by subject. Raise ValueError for any other bytes."""
        if len(data) not in range(_CLAIM.size, self.most_bytes + 1, _DEVIATION.size):
            raise ValueError("the length is not that of a claim and deviations")
        deviations = {}
        for row, kind, direction, *rest in _DEVIATION.iter_unpack(data[_CLAIM.size :]):
            if row >= len(self._ids) or direction >= len(_DIRECTIONS):
                raise ValueError("a deviation names no agent or no direction")
            deviations[self._ids[row]] = Deviation(DeviationKind(kind), direction, *rest)
        x, y, z, age = _CLAIM.unpack_from(data)
        if age > step or any(abs(axis) > MAX_METRES for axis in (x, y, z)):
            raise ValueError("the claim is from before the start, or from beyond the earth")
        if math.isnan(x) or math.isnan(y):
            return None, deviations
        return Claim(step - age, Position(x, y, None if math.isnan(z) else z)), deviations


# MERGED:
# What a frame says, as far as that is the same for every listener.

ORDERS_DIGEST_BYTES = 7
"""A payload ends with the digest of its sender's orders, if there are any. No value of a belief and
no deviation takes an odd number of bytes, so the payload's length shows whether it is there."""


class Message(Struct, frozen=True, gc=False):
    """Authentic and valid. Whether it is fresh is for each listener to say."""

    sender: int
    step: int
    """The step of the belief, which serves as the sender's sequence number."""
    belief: LogProbs
    claim: Claim | None = None
    deviations: dict[int, Deviation] = {}
    """Why the sender accuses each of these agents."""
    orders_digest: bytes = b""


Piece = Message | Head | Fragment


class Decoder:
    """It keeps no state, so listeners in one process may share its results."""

    def __init__(
        self,
        sortie: Sortie,
        frame_bytes: int,
        shape: tuple[int, int],
        encoding: Encoding,
        claims: ClaimCodec | None = None,
    ) -> None:
        self._claims, self._belief_bytes = claims, encoded_bytes(shape, encoding)
        self._least_bytes = self._belief_bytes + (claims.least_bytes if claims else 0)
        self.payload_bytes = self._belief_bytes + (claims.most_bytes if claims else 0)
        self.payload_bytes += ORDERS_DIGEST_BYTES
        self._reader, self._shape, self._encoding = Reader(sortie, frame_bytes), shape, encoding

    def read(self, frame: bytes) -> Piece:
        """A whole message if this frame is one, and otherwise a piece to assemble."""
        piece = self._reader.read(frame)
        if isinstance(piece, Fragment) or piece.next_hash is not None:
            return piece
        try:
            return self.message(piece, piece.chunk)
        except Rejected:  # not yet: a listener may have an earlier reason to refuse it
            return piece

    def message(self, piece: Head | Fragment, payload: bytes) -> Message:
        digest = b""
        if (len(payload) - self._least_bytes) % 2:
            payload, digest = payload[:-ORDERS_DIGEST_BYTES], payload[-ORDERS_DIGEST_BYTES:]
        if self._claims is None:
            return Message(piece.sender, piece.step, self._belief(payload), orders_digest=digest)
        try:
            claim, deviations = self._claims.decode(piece.step, payload[self._belief_bytes :])
        except ValueError:
            raise Rejected(Reason.INVALID_BELIEF) from None
        belief = self._belief(payload[: self._belief_bytes])
        return Message(piece.sender, piece.step, belief, claim, deviations, digest)

    def _belief(self, data: bytes) -> LogProbs:
        belief = decode_belief(data, self._shape, self._encoding)
        belief.flags.writeable = False
        return belief


# MERGED:
# A vehicle's "here I am", sent in the field before and during a sortie. It carries no belief.
#
# Its signature covers only the beacon itself, so that it still verifies when the sender has another
# mission, roster or start time, and can say so.

VERSION = 1

_MARK = b"\xc1"  # the one byte that msgpack never uses, so no frame of a belief begins with it
_FIELDS = struct.Struct(f">cBI{TAG_BYTES}s{TAG_BYTES}sqq")
_PURPOSE = b"skyjury beacon"


class Beacon(NamedTuple):
    sender: int
    mission_tag: bytes
    roster_tag: bytes
    start_ns: int
    """0 if none is set."""
    clock_ns: int


def is_beacon(frame: bytes) -> bool:
    return frame.startswith(_MARK) and not frame.startswith(ORDER_MARK)


def write_beacon(beacon: Beacon, key: SigningKey) -> bytes:
    body = _FIELDS.pack(_MARK, VERSION, *beacon)
    return body + key.sign(_PURPOSE + body).signature


def read_beacon(frame: bytes, roster: Roster) -> Beacon:
    if len(frame) < 2 or not is_beacon(frame):
        raise Rejected(Reason.MALFORMED)
    if frame[1] != VERSION:
        raise Rejected(Reason.UNKNOWN_VERSION)
    if len(frame) != _FIELDS.size + SIGNATURE_BYTES:
        raise Rejected(Reason.MALFORMED)
    body, signature = frame[: _FIELDS.size], frame[_FIELDS.size :]
    beacon = Beacon(*_FIELDS.unpack(body)[2:])
    if beacon.sender not in roster.agents:
        raise Rejected(Reason.UNKNOWN_SENDER)
    try:
        roster.agents[beacon.sender].verify(_PURPOSE + body, signature)
    except BadSignatureError:
        raise Rejected(Reason.BAD_SIGNATURE) from None
    return beacon
