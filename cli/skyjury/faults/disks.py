"""Damaging saved state, and judging what an agent makes of it when it is started."""

import random
from collections import defaultdict
from collections.abc import Iterator
from enum import StrEnum
from typing import NamedTuple

from agentd.inference.verdicts import Verdict
from agentd.node import Node
from agentd.protocol.claims import Deviation
from radio_emulator.recording.formats import Record
from skyjury.faults.violation import Invariant, Violation
from skyjury.simulator import Simulation


class Damage(StrEnum):
    NONE = "intact"
    FLIPPED = "bits flipped"
    TRUNCATED = "truncated"
    EMPTIED = "emptied"
    FOREIGN = "another agent's"
    STALE = "stale"


class _Mind(NamedTuple):
    """What a restart has to bring back. It is read from the node, and never from the state."""

    local_statuses: bytes
    actual_belief: bytes
    testimony: bytes
    verdicts: dict[int, Verdict]
    deviations: dict[int, Deviation]
    orders: list[int]

    @classmethod
    def of(cls, node: Node) -> "_Mind":
        beliefs = node.local_statuses, node.actual_belief, node.mind.testimony
        local_statuses, actual_belief, testimony = (belief.tobytes() for belief in beliefs)
        verdicts, deviations = dict(node.verdicts), dict(node.flights.deviations)
        orders = sorted(node.orders.held)
        return cls(local_statuses, actual_belief, testimony, verdicts, deviations, orders)


class Disks:
    def __init__(self, simulation: Simulation, seed: int) -> None:
        """At step 0, when each node holds the prior."""
        self._simulation, self._rng = simulation, random.Random(f"disks {seed}")
        self._blank = {agent: _Mind.of(node) for agent, node in simulation.nodes.items()}
        self._reported = {agent: dict(mind.verdicts) for agent, mind in self._blank.items()}
        self._orders: dict[int, list[int]] = defaultdict(list)  # Those held after the last step.
        self._stored: dict[int, dict[bytes, _Mind]] = defaultdict(dict)  # oldest first

    def note(self, records: list[Record]) -> None:
        """After each step."""
        for record in records:
            agent, state = record.agent, self._simulation.disks[record.agent]
            self._reported[agent] |= record.verdicts
            self._orders[agent] = sorted(self._simulation.nodes[agent].orders.held)
            if state not in self._stored[agent]:
                self._stored[agent][state] = _Mind.of(self._simulation.nodes[agent])

    def spoil(self, agent: int, damage: Damage) -> None:
        """Just before the agent is started."""
        self._simulation.disks[agent] = self._spoilt(agent, damage)

    def judge_start(self, agent: int, damage: Damage) -> Iterator[Violation]:
        """Just after it."""
        mind = _Mind.of(self._simulation.nodes[agent])
        if damage not in (Damage.NONE, Damage.STALE):
            if mind != self._blank[agent]:
                yield Violation(Invariant.INTEGRITY, f"agent {agent} took in bad state ({damage})")
            return
        # Nothing tells an older state from the newest, so it is taken in, and must be safe.
        if mind != self._stored[agent][self._simulation.disks[agent]]:
            yield Violation(Invariant.DURABILITY, f"agent {agent} is not as it was when it saved")
        if damage == Damage.NONE and mind.verdicts != self._reported[agent]:
            yield Violation(Invariant.DURABILITY, f"agent {agent} lost a verdict that it reported")
        if damage == Damage.NONE and mind.orders != self._orders[agent]:
            yield Violation(Invariant.DURABILITY, f"agent {agent} lost an order that it held")

    def _spoilt(self, agent: int, damage: Damage) -> bytes:
        rng, state = self._rng, self._simulation.disks[agent]
        match damage:
            case Damage.NONE:
                return state
            case Damage.FLIPPED:
                bits = rng.sample(range(8 * len(state)), rng.choice([1, 1, 2, 16]))
                return (int.from_bytes(state) ^ sum(1 << bit for bit in bits)).to_bytes(len(state))
            case Damage.TRUNCATED:
                return state[: rng.randrange(1, len(state))]
            case Damage.EMPTIED:
                return b""
            case Damage.FOREIGN:
                other = rng.choice([other for other in self._stored if other != agent])
                return next(reversed(self._stored[other]))
            case Damage.STALE:
                return rng.choice(list(self._stored[agent])[:-1] or [state])
