"""Nodes that lie, for testbeds."""

from nacl.signing import SigningKey

from agentd.attacks.adversary import Adversary
from agentd.attacks.config import AttackConfig, Keys
from agentd.attacks.liars import (
    Equivocator,
    FalseClaimer,
    FixedLiar,
    OpposingLiar,
    RandomLiar,
    Wormhole,
)
from agentd.attacks.strategist import Strategist
from agentd.attacks.vandals import Babbler, Flooder, Forger, Replayer, Silent
from agentd.mission.model import Mission
from agentd.node import Node
from agentd.wire.signing import Sortie

_ADVERSARIES: dict[str, type[Adversary]] = {
    "random": RandomLiar,
    "fixed": FixedLiar,
    "oppose": OpposingLiar,
    "false-claim": FalseClaimer,
    "wormhole": Wormhole,
    "equivocate": Equivocator,
    "silent": Silent,
    "forge": Forger,
    "replay": Replayer,
    "garbage": Babbler,
    "flood": Flooder,
}


def make_node(
    mission: Mission,
    sortie: Sortie,
    agent: int,
    key: SigningKey,
    attack_config: AttackConfig | None,
    lent_keys: Keys | None = None,
) -> Node:
    """A good agent or, given an attack, the adversary that makes it."""
    if attack_config is None:
        return Node(mission, sortie, agent, key)
    kind = _ADVERSARIES.get(attack_config.attack, Strategist)
    return kind(mission, sortie, agent, key, attack_config, lent_keys)
