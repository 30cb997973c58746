"""The frames that cross the air. A message is one head and, if it is large, fragments."""

import hashlib
import hmac
from collections.abc import Mapping
from dataclasses import dataclass
from enum import StrEnum
from typing import Any, NamedTuple

import msgpack
from nacl.exceptions import BadSignatureError
from nacl.signing import SigningKey, VerifyKey

# MERGED:
# Why something that arrived was dropped. These are a peer's faults or the radio's, never ours.


class Reason(StrEnum):
    MALFORMED = "malformed"
    UNKNOWN_VERSION = "unknown_version"
    OTHER_MISSION = "other_mission"
    UNKNOWN_SENDER = "unknown_sender"
    NOT_A_CONTACT = "not_a_contact"
    REVOKED = "revoked"
    BAD_SIGNATURE = "bad_signature"
    REPLAY = "replay"
    TOO_FAR_AHEAD = "too_far_ahead"
    INVALID_BELIEF = "invalid_belief"
    INCOMPLETE = "incomplete"
    STRAY_FRAGMENT = "stray_fragment"
    FLOOD = "flood"
    NOT_FROM_EMULATOR = "not_from_emulator"


class Rejected(Exception):
    def __init__(self, reason: Reason) -> None:
        super().__init__(reason)
        self.reason = reason


# MERGED:
# Signatures that hold for one mission, one team and one run.

SIGNATURE_BYTES = 64
TAG_BYTES = 4


@dataclass(frozen=True)
class Roster:
    """The public keys that a team trusts."""

    agents: Mapping[int, VerifyKey]
    """Each agent's key, by id."""
    operator: VerifyKey | None = None
    """The key that signs orders. A team that has none takes no orders."""

    @property
    def digest(self) -> bytes:
        return hashlib.sha256(msgpack.packb(self.listed())).digest()

    def listed(self) -> list[tuple[int | str, bytes]]:
        """Return each owner and its key, in the order in which digests cover them."""
        agents = [(agent, bytes(self.agents[agent])) for agent in sorted(self.agents)]
        return [*agents, ("operator", bytes(self.operator))] if self.operator else [*agents]


def vehicle_token(key: SigningKey) -> str:
    """Return the secret with which a vehicle's other computers use its daemon's API."""
    return hmac.new(bytes(key), b"skyjury vehicle token", hashlib.sha256).hexdigest()[:32]


class Sortie:
    """One run of a mission by one team. Its start time names it, as no leader hands out names."""

    def __init__(
        self,
        mission_digest: bytes,
        roster: Roster,
        start_ns: int,
        operator: VerifyKey | None = None,
    ) -> None:
        """In the testbed the emulator is the `operator`, in place of the roster's."""
        self.roster, self.start_ns, self.operator = roster, start_ns, operator or roster.operator
        self.tag = mission_digest[:TAG_BYTES]
        identity = msgpack.packb(["skyjury belief", mission_digest, roster.listed(), start_ns])
        self.digest = hashlib.sha256(identity).digest()

    def sign(self, key: SigningKey, data: bytes) -> bytes:
        return key.sign(self.digest + data).signature

    def verify(self, sender: int, data: bytes, signature: bytes) -> None:
        try:
            self.roster.agents[sender].verify(self.digest + data, signature)
        except BadSignatureError:
            raise Rejected(Reason.BAD_SIGNATURE) from None


# MERGED:
# The frames that cross the air. A message is one head and, if it is large, fragments.
#
#     head       [version, mission tag, sender, step, chunk, next hash, signature]
#     fragment   [version, sender, step, chunk, next hash]
#
# Only the head is signed. Each frame carries the hash of the next, or nil at the end, so the one
# signature vouches for them all and a forged fragment fits nowhere.

VERSION = 1
HASH_BYTES = 16
MAX_FRAME_BYTES = 65_000  # with a testbed parcel's header, still one UDP datagram
ORDER_MARK = b"\xc1O"
"""The frames of the operator's orders begin with this, and no msgpack value does."""

_ANY_HASH = bytes(HASH_BYTES)
_SIGNATURE_FIELD_BYTES = len(msgpack.packb(bytes(SIGNATURE_BYTES)))


class Frame(NamedTuple):
    """Bytes to transmit, to everyone in range or to one listener among them."""

    data: bytes
    listener: int | None = None


class Head(NamedTuple):
    """The first frame of a message. Its signature has been verified."""

    sender: int
    step: int
    chunk: bytes
    next_hash: bytes | None


class Fragment(NamedTuple):
    """A later frame. Nothing in it is trusted until a verified frame names its hash."""

    sender: int
    step: int
    chunk: bytes
    next_hash: bytes | None
    hash: bytes


class Writer:
    def __init__(self, sortie: Sortie, sender: int, key: SigningKey, frame_bytes: int) -> None:
        self._sortie, self._sender, self._key = sortie, sender, key
        self._frame_bytes = frame_bytes

    def write(self, step: int, payload: bytes) -> list[bytes]:
        """The frames of one message, in the order to send them."""
        first, *rest = _split(payload, self._sender, step, self._frame_bytes)
        frames: list[bytes] = []
        next_hash = None
        for chunk in reversed(rest):
            frames.append(_pack_fragment(self._sender, step, chunk, next_hash))
            next_hash = _hash(frames[-1])
        blank = _pack_head(self._sortie.tag, self._sender, step, first, next_hash)
        signature = self._sortie.sign(self._key, blank[:-_SIGNATURE_FIELD_BYTES])
        return [blank[:-SIGNATURE_BYTES] + signature, *reversed(frames)]


class Reader:
    """Parses and verifies single frames."""

    def __init__(self, sortie: Sortie, frame_bytes: int) -> None:
        self._sortie, self._frame_bytes = sortie, frame_bytes

    def read(self, frame: bytes) -> Head | Fragment:
        if len(frame) > self._frame_bytes:
            raise Rejected(Reason.MALFORMED)
        match _unpack(frame):
            case [bytes(tag), sender, step, bytes(chunk), next_hash, bytes(signature)]:
                if (len(tag), len(signature)) != (TAG_BYTES, SIGNATURE_BYTES):
                    raise Rejected(Reason.MALFORMED)
                if tag != self._sortie.tag:
                    raise Rejected(Reason.OTHER_MISSION)
                self._check(sender, step, next_hash)
                self._sortie.verify(sender, frame[:-_SIGNATURE_FIELD_BYTES], signature)
                return Head(sender, step, chunk, next_hash)
            case [sender, step, bytes(chunk), next_hash] if chunk:
                self._check(sender, step, next_hash)
                return Fragment(sender, step, chunk, next_hash, _hash(frame))
        raise Rejected(Reason.MALFORMED)

    def _check(self, sender: object, step: object, next_hash: object) -> None:
        # `type`, not `isinstance`: true would pass for agent 1.
        if type(sender) is not int or type(step) is not int or step < 0:
            raise Rejected(Reason.MALFORMED)
        if next_hash is not None and not _is_hash(next_hash):
            raise Rejected(Reason.MALFORMED)
        if sender not in self._sortie.roster.agents:
            raise Rejected(Reason.UNKNOWN_SENDER)


def smallest_frame_bytes(sender: int, step: int) -> int:
    """The size of a head that carries none of its message's payload."""
    return len(_pack_head(bytes(TAG_BYTES), sender, step, b"", _ANY_HASH))


def count_fragments(payload_bytes: int, sender: int, step: int, frame_bytes: int) -> int:
    return len(_split(bytes(payload_bytes), sender, step, frame_bytes)) - 1


def frame_sizes(payload_bytes: int, sender: int, step: int, frame_bytes: int) -> list[int]:
    """Of each frame of a message."""
    chunks = _split(bytes(payload_bytes), sender, step, frame_bytes)
    (first, its_next), *rest = zip(chunks, [*[_ANY_HASH] * (len(chunks) - 1), None], strict=True)
    head = _pack_head(bytes(TAG_BYTES), sender, step, first, its_next)
    return [len(head), *(len(_pack_fragment(sender, step, *fragment)) for fragment in rest)]


def _split(payload: bytes, sender: int, step: int, frame_bytes: int) -> list[bytes]:
    def room(empty_frame_bytes: int) -> int:
        spare = frame_bytes - empty_frame_bytes
        return spare if spare <= 0xFF else spare - 1  # a longer chunk has a two-byte length

    if len(payload) <= room(len(_pack_head(bytes(TAG_BYTES), sender, step, b"", None))):
        return [payload]
    first = room(smallest_frame_bytes(sender, step))
    later = room(len(_pack_fragment(sender, step, b"", _ANY_HASH)))
    return [payload[:first], *(payload[n : n + later] for n in range(first, len(payload), later))]


def _pack_head(tag: bytes, sender: int, step: int, chunk: bytes, next_hash: bytes | None) -> bytes:
    """A head with zeros in place of its signature."""
    return bytes(
        msgpack.packb([VERSION, tag, sender, step, chunk, next_hash, bytes(SIGNATURE_BYTES)])
    )


def _pack_fragment(sender: int, step: int, chunk: bytes, next_hash: bytes | None) -> bytes:
    return bytes(msgpack.packb([VERSION, sender, step, chunk, next_hash]))


def _unpack(frame: bytes) -> list[Any]:
    """The fields after the version. Without limits, nested headers alone would take megabytes."""
    try:
        fields = msgpack.unpackb(
            frame, max_array_len=16, max_map_len=0, max_str_len=0, max_ext_len=0
        )
    except ValueError:
        raise Rejected(Reason.MALFORMED) from None
    if type(fields) is not list or not fields or type(fields[0]) is not int:
        raise Rejected(Reason.MALFORMED)
    if fields[0] != VERSION:
        raise Rejected(Reason.UNKNOWN_VERSION)
    return fields[1:]


def _is_hash(field: object) -> bool:
    return isinstance(field, bytes) and len(field) == HASH_BYTES


def _hash(frame: bytes) -> bytes:
    return hashlib.sha256(frame).digest()[:HASH_BYTES]
