"""Nodes that lie, for testbeds. Each reasons as a good agent would, and says something else."""

from abc import ABC, abstractmethod
from typing import Annotated, Literal

import numpy as np
from msgspec import Meta
from nacl.signing import SigningKey

from agentd.dice import Dice, Stream
from agentd.documents.schema import Table
from agentd.inference.beliefs import ZERO, Logs, normalised
from agentd.mission.model import Mission
from agentd.mission.spec import MAX_STEPS, AgentId
from agentd.node import Node
from agentd.wire.frames import Frame
from agentd.wire.signing import Sortie

Attack = Literal["random", "fixed", "oppose", "silent"]
Seed = Annotated[int, Meta(ge=0, le=2**63 - 1)]
FromStep = Annotated[int, Meta(ge=0, le=MAX_STEPS)]


class Orders(Table, frozen=True, kw_only=True):
    """What an adversary is told, and no good agent is."""

    attack: Attack
    from_step: FromStep = 0
    accuse: tuple[AgentId, ...] = ()
    seed: Seed = 0
    truth: tuple[tuple[AgentId, FromStep], ...] = ()
    """Every adversary, and the step from which it is compromised."""


class Adversary(Node):
    def __init__(
        self, mission: Mission, sortie: Sortie, agent: int, key: SigningKey, orders: Orders
    ) -> None:
        super().__init__(mission, sortie, agent, key)
        self.orders = orders


class Silent(Adversary):
    def broadcast(self, step: int) -> list[Frame]:
        return super().broadcast(step) if step < self.orders.from_step else []


class Liar(Adversary, ABC):
    def share(self, actual_belief: Logs) -> Logs:
        if self.step < self.orders.from_step:
            return actual_belief
        return normalised(self.weights(), fallback=actual_belief)[0]

    @abstractmethod
    def weights(self) -> Logs:
        """This step's lie, before it is normalised."""

    def _singling_out(self, compromised: list[int], weight: float, rest: float) -> Logs:
        """One weight on the hypothesis that exactly these are compromised, another on the rest."""
        hypotheses = self.mission.hypotheses
        weights = np.full(hypotheses.shape, rest)
        weights.flat[hypotheses.indices({self.mission.index[j] for j in compromised})] = weight
        return weights


class RandomLiar(Liar):
    """A fresh belief each step, uniform among all beliefs."""

    def weights(self) -> Logs:
        rng = Dice(self.orders.seed, Stream.ATTACKS).roll(self.id, self.step)
        return np.log(rng.exponential(size=self.mission.hypotheses.shape))


class FixedLiar(Liar):
    """Certainty that exactly the agents it accuses are compromised."""

    def weights(self) -> Logs:
        return self._singling_out(list(self.orders.accuse), weight=0.0, rest=ZERO)


class OpposingLiar(Liar):
    """Zero on the truth, and the rest equal."""

    def weights(self) -> Logs:
        compromised = [agent for agent, since in self.orders.truth if since <= self.step]
        return self._singling_out(compromised, weight=ZERO, rest=0.0)


_ADVERSARIES: dict[Attack, type[Adversary]] = {
    "random": RandomLiar,
    "fixed": FixedLiar,
    "oppose": OpposingLiar,
    "silent": Silent,
}


def make_node(
    mission: Mission, sortie: Sortie, agent: int, key: SigningKey, orders: Orders | None
) -> Node:
    """A good agent or, given orders, the adversary that they name."""
    if orders is None:
        return Node(mission, sortie, agent, key)
    return _ADVERSARIES[orders.attack](mission, sortie, agent, key, orders)
