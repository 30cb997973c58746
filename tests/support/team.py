"""A team's keys, for tests that speak the wire protocol themselves."""

import numpy as np
from nacl.signing import SigningKey

from agentd.agent.node import Node
from agentd.agent.orders import Order, scope_of, sign_order
from agentd.agent.report import StepInput
from agentd.protocol.frames import FrameWriter, Roster, Sortie
from support.scenarios import bundled

UNIFORM = np.full(32, -np.log(32))
OPERATOR = SigningKey(b"o" * 32)


class Team:
    """A mission with a fixed key for each agent, from which a test makes nodes and frames."""

    def __init__(self, *overrides, scenario=None):
        self.mission = (scenario or bundled("five", *overrides)).mission
        self.keys = {agent: SigningKey(bytes([agent]) * 32) for agent in self.mission.ids}
        self.roster = Roster({agent: key.verify_key for agent, key in self.keys.items()})
        self.sortie = Sortie(self.mission.digest, self.roster, start_ns=1)

    def node(self, agent=0):
        return Node(self.mission, self.sortie, agent, self.keys[agent])

    def frames(self, sender, step, belief=UNIFORM, *, key=None, sortie=None):
        frame_bytes = self.mission.spec.radio.frame_bytes
        writer = FrameWriter(sortie or self.sortie, sender, key or self.keys[sender], frame_bytes)
        return writer.write(step, belief if isinstance(belief, bytes) else belief.tobytes())

    def outcome(self, frames):
        """Return what a fresh agent 0 accepts of these frames, and what it rejects."""
        node = self.node()
        for frame in frames:
            node.receive(frame)
        report = node.update(StepInput(1, None, None))
        return report.heard, report.rejected


class OrderedTeam(Team):
    """A team whose roster has an operator."""

    def __init__(self, *overrides, **options):
        super().__init__(*overrides, **options)
        self.roster = Roster(self.roster.agents, OPERATOR.verify_key)
        self.sortie = Sortie(self.mission.digest, self.roster, start_ns=1)

    def signed(self, *order, key=OPERATOR, **sortie):
        digests = {"mission_digest": self.mission.digest, "roster_digest": self.roster.digest}
        scope = scope_of(**digests | {"start_ns": 1} | sortie)
        return sign_order(Order(*order), key, scope, self.mission.spec.radio.largest_frame_bytes)

    def node_with_orders(self, *orders, agent=0):
        node = self.node(agent)
        for order in orders:
            for frame in self.signed(*order):
                node.receive(frame)
        return node
