"""A vehicle's "here I am", sent in the field before and during a sortie. It carries no belief.

Its signature covers only the beacon itself, so that it still verifies when the sender has another
mission, roster or start time, and can say so.
"""

import struct
from typing import NamedTuple

from nacl.exceptions import BadSignatureError
from nacl.signing import SigningKey

from agentd.wire.frames import ORDER_MARK
from agentd.wire.rejections import Reason, Rejected
from agentd.wire.signing import SIGNATURE_BYTES, TAG_BYTES, Roster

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
