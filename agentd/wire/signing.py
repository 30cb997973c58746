"""Signatures that hold for one mission, one team and one run."""

import hashlib
from collections.abc import Mapping

import msgpack
from nacl.exceptions import BadSignatureError
from nacl.signing import SigningKey, VerifyKey

from agentd.wire.rejections import Reason, Rejected

SIGNATURE_BYTES = 64
TAG_BYTES = 4

Roster = Mapping[int, VerifyKey]
"""Each agent's public key, by id."""


def roster_digest(roster: Roster) -> bytes:
    return hashlib.sha256(msgpack.packb(_listed(roster))).digest()


def _listed(roster: Roster) -> list[tuple[int, bytes]]:
    return [(agent, bytes(roster[agent])) for agent in sorted(roster)]


class Sortie:
    """One run of a mission by one team. Its start time names it, as no leader hands out names."""

    def __init__(self, mission_digest: bytes, roster: Roster, start_ns: int) -> None:
        self.roster, self.start_ns = roster, start_ns
        self.tag = mission_digest[:TAG_BYTES]
        identity = msgpack.packb(["skyjury belief", mission_digest, _listed(roster), start_ns])
        self.digest = hashlib.sha256(identity).digest()

    def sign(self, key: SigningKey, data: bytes) -> bytes:
        return key.sign(self.digest + data).signature

    def verify(self, sender: int, data: bytes, signature: bytes) -> None:
        try:
            self.roster[sender].verify(self.digest + data, signature)
        except BadSignatureError:
            raise Rejected(Reason.BAD_SIGNATURE) from None
