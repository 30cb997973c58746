"""A node that reasons as a good agent would and, from the step that it turns, says otherwise."""

import numpy as np
from nacl.signing import SigningKey

from agentd.attacks.config import AttackConfig, Keys
from agentd.basics.dice import Dice, Stream
from agentd.inference.beliefs import Mask
from agentd.mission.model import Mission
from agentd.node import Node
from agentd.wire.frames import Frame, Writer
from agentd.wire.signing import Sortie


class Adversary(Node):
    def __init__(
        self,
        mission: Mission,
        sortie: Sortie,
        agent: int,
        key: SigningKey,
        attack_config: AttackConfig,
        lent_keys: Keys | None = None,
    ) -> None:
        super().__init__(mission, sortie, agent, key)
        self.attack_config = attack_config
        self._key, self._lent_keys = key, lent_keys or {}
        self._others = [other for other in mission.ids if other != agent]

    def broadcast(self, step: int) -> list[Frame]:
        return (
            self.attack(step)
            if self.step >= self.attack_config.from_step
            else super().broadcast(step)
        )

    def attack(self, step: int) -> list[Frame]:
        """What it sends once it has turned. By default: what it shares, in the usual way."""
        return super().broadcast(step)

    def _compromised(self) -> list[int]:
        return [agent for agent, since in self.attack_config.truth if since <= self.step]

    def _truth(self) -> list[int]:
        """The subjects that are compromised, or true."""
        problem, name = self.mission.spec.problem, self.attack_config.true_hypothesis
        return [problem.hypotheses.index(name)] if problem else self._compromised()

    def _singling_out(self, subjects: list[int]) -> Mask:
        """The hypotheses under which exactly these are compromised, or true."""
        mask = np.zeros(self.mission.hypotheses.shape, dtype=np.bool_)
        mask.flat[self.mission.problem.places(subjects)] = True
        return mask

    def _dice(self, *occasion: int) -> np.random.Generator:
        return Dice(self.attack_config.seed, Stream.ATTACKS).roll(self.id, self.step, *occasion)

    def _write_as(self, sender: int, key: SigningKey, step: int) -> list[Frame]:
        writer = Writer(self.sortie, sender, key, self.mission.spec.radio.largest_frame_bytes)
        return self._send(writer.write(step - 1, self._encode(self._shared_belief, sender)))
