"""Signatures that hold for one mission, one team and one run."""

import hashlib
import hmac
from collections.abc import Mapping
from dataclasses import dataclass

import msgpack
from nacl.exceptions import BadSignatureError
from nacl.signing import SigningKey, VerifyKey

from agentd.wire.rejections import Reason, Rejected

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
