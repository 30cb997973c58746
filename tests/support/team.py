"""A team's keys, for tests that speak the wire protocol themselves."""

import numpy as np
from nacl.signing import SigningKey

from agentd.node import Node
from agentd.wire.frames import Writer
from agentd.wire.signing import Roster, Sortie
from support.scenarios import bundled

UNIFORM = np.full(32, -np.log(32))


class Team:
    def __init__(self, *overrides):
        self.mission = bundled("five", *overrides).mission
        self.keys = {agent: SigningKey(bytes([agent]) * 32) for agent in self.mission.ids}
        self.roster = Roster({agent: key.verify_key for agent, key in self.keys.items()})
        self.sortie = Sortie(self.mission.digest, self.roster, start_ns=1)

    def node(self, agent=0):
        return Node(self.mission, self.sortie, agent, self.keys[agent])

    def frames(self, sender, step, belief=UNIFORM, *, key=None, sortie=None):
        frame_bytes = self.mission.spec.radio.frame_bytes
        writer = Writer(sortie or self.sortie, sender, key or self.keys[sender], frame_bytes)
        return writer.write(step, belief if isinstance(belief, bytes) else belief.tobytes())

    def outcome(self, frames):
        """What a fresh agent 0 hears of these frames, and what it rejects."""
        node = self.node()
        for frame in frames:
            node.receive(frame)
        report = node.update(1, None, None)
        return report.heard, report.rejected
