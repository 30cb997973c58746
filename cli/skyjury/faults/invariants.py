"""Damaging saved state, and judging what an agent makes of it when it is started."""

import math
import random
from collections import Counter, defaultdict, deque
from collections.abc import Iterator, Mapping
from enum import StrEnum
from typing import NamedTuple

import msgpack
import numpy as np
from msgspec.structs import replace

from agentd.agent.node import Node
from agentd.inference.beliefs import ZERO, LogProbs
from agentd.inference.hypotheses import COMPROMISED, GOOD
from agentd.inference.verdicts import Verdict
from agentd.mission.model import Mission
from agentd.protocol.messages import Deviation
from agentd.testbed.messages import TransmittedFrame
from radio_emulator.radio.medium import Arrival, Medium, Send
from radio_emulator.run.formats import Record
from radio_emulator.scenario import Scenario
from radio_emulator.world import World
from skyjury.simulator import Simulation

# MERGED:
# What must always hold, and a case of its not holding.


class Invariant(StrEnum):
    SAFETY = "safety"
    CONVERGENCE = "convergence"
    RELAY = "relay"
    NO_FALSE_ACCUSATION = "no false accusation"
    DETECTION = "detection"
    AUTHENTICITY = "authenticity"
    FRESHNESS = "freshness"
    AUTHORITY = "authority"
    DELIVERY = "delivery"
    OBEDIENCE = "obedience"
    ACCOUNTS = "accounts"
    DURABILITY = "durability"
    INTEGRITY = "integrity"
    NO_EXCEPTION = "no exception"


class Violation(NamedTuple):
    invariant: Invariant
    detail: str


# MERGED:
# The production medium, with a tap that knows who really sent what.

_Message = tuple[int, int]  # its sender and its step


class TappedMedium(Medium):
    def __init__(self, scenario: Scenario, world: World) -> None:
        super().__init__(world.topology)
        ids = scenario.mission.ids
        self._keys_held = {agent: {agent, *scenario.accomplices_of(agent)} for agent in ids}
        self._genuine: dict[bytes, _Message] = {}  # heads sent by a holder of their sender's key
        self._reached: dict[int, set[_Message]] = {agent: set() for agent in ids}
        self._accepted: dict[int, set[_Message]] = {agent: set() for agent in ids}
        self._frames: Counter[str] = Counter()

    def calm(self) -> None:
        """From now on, only range stops a frame."""
        self._impairments = replace(
            self._impairments, loss=0, duplicate=0, corrupt=0, delay_ms=0, jitter_ms=0
        )

    def transmit(self, sender: int, parcel: TransmittedFrame, sent_ns: int | None = None) -> None:
        self._frames["sent"] += 1
        message = _headed_by(parcel.frame.data)
        if message and message[0] in self._keys_held[sender]:
            self._genuine[parcel.frame.data] = message
        super().transmit(sender, parcel, sent_ns)

    def arrivals(self, before_ns: int, send: Send | None = None) -> Iterator[Arrival]:
        for arrival in super().arrivals(before_ns, send):
            self._frames["arrived"] += len(arrival.listeners)
            if message := self._genuine.get(arrival.data):
                for listener in arrival.listeners:
                    self._reached[listener].add(message)
            yield arrival

    def judge(self, records: list[Record]) -> Iterator[Violation]:
        """After each step."""
        for record in records:
            for message in record.heard:
                yield from self._judge_heard(record.agent, message)
        yield from self._judge_accounts()

    def _judge_heard(self, listener: int, message: _Message) -> Iterator[Violation]:
        took = f"agent {listener} accepted agent {message[0]}'s belief of step {message[1]}"
        if message not in self._reached[listener]:
            yield Violation(Invariant.AUTHENTICITY, f"{took}, and no genuine one had reached it")
        if message in self._accepted[listener]:
            yield Violation(Invariant.FRESHNESS, f"{took} for a second time")
        self._accepted[listener].add(message)

    def _judge_accounts(self) -> Iterator[Violation]:
        accounts = self.snapshot()
        offers = self._frames["sent"] * (len(self._reached) - 1) + accounts.duplicated
        arrived, dropped = self._frames["arrived"], sum(accounts.dropped.values())
        if not (offers == accounts.offered == arrived + dropped and arrived == accounts.delivered):
            yield Violation(
                Invariant.ACCOUNTS,
                f"of {offers} offers {arrived} arrived, but the radio counts {accounts.offered} "
                f"offered, {accounts.delivered} delivered and {dropped} dropped",
            )


def _headed_by(frame: bytes) -> _Message | None:
    """The message whose head a frame claims to be. The reader is under test, so it is not asked."""
    try:
        fields = msgpack.unpackb(frame, max_array_len=16, max_map_len=0)
    except ValueError:
        return None
    match fields:
        case [_, bytes(), int(sender), int(step), _, _, bytes()]:
            return sender, step
    return None


# MERGED:
# No good agent believes the truth less than the lowest that any good agent's readings have.

TOLERANCE = 1e-9


class Safety:
    """All in logarithms and for each test: a record's plain probabilities underflow to 0 ≥ 0."""

    def __init__(self, scenario: Scenario) -> None:
        mission, self._good = scenario.mission, scenario.good_agents
        self._truth = mission.problem.indices(scenario.truth_at(scenario.spec.steps))
        self.floor: LogProbs = np.zeros(len(self._truth))
        """The lowest local belief in the truth so far. A restart does not raise it."""

    def note_local_belief(self, belief: LogProbs) -> None:
        """Take a local belief that a good agent held in mid-step, and so never reported."""
        self.floor = np.minimum(self.floor, belief.ravel()[self._truth])

    def judge(self, records: list[Record]) -> Iterator[Violation]:
        """After each step, with full records."""
        good = [record for record in records if record.agent in self._good]
        for record in good:
            self.floor = np.minimum(self.floor, self._in_truth(record.log_local))
        for record in good:
            belief = self._in_truth(record.log_actual)
            for test in np.flatnonzero(~(belief >= self.floor - TOLERANCE)):  # NaN fails too
                yield Violation(
                    Invariant.SAFETY,
                    f"agent {record.agent}'s log belief in the truth is {belief[test]:.12g}, and "
                    f"no good agent's local belief has been below {self.floor[test]:.12g}",
                )

    def _in_truth(self, logs: object) -> LogProbs:
        assert isinstance(logs, list)
        return np.array([logs[place] for place in self._truth])


# MERGED:
# Once the faults stop, a team that passes `check` must reach the right verdicts.
#
# Noisy readings can put that off for any number of steps, so the deadline follows the evidence. Let
# L be the safety floor, P the steps in which all routes repeat, and δ the most that a good source's
# local belief gives to its subject's false status. Normalising divides by at least L, and so:
#
#     a good source gives a false hypothesis at most δ/L;
#     in case one, which `check` promises in every P steps, so does each rule's cap;
#     from then until the next, the actual belief in it is at most δ/L^(P+2).
#
# An inbox is at most P steps old. So when that bound has been under the verdicts' threshold for
# 2P steps, and nothing older has been heard in them, a verdict that is not right is a bug.
#
# The witness rule's evidence is at most δ at a source, and goes at least one hop in every P steps.
# So it has a lap for each agent. Of open hypotheses nothing is promised but that: see `relay`.

ROUNDING = 1 - 2**-10  # what the compact encoding leaves of a logarithm, at the least


def period_of(mission: Mission) -> int:
    laps = [vehicle.planned.period for vehicle in mission.vehicles.values()]
    return math.lcm(*laps, sum(phase.steps for phase in mission.spec.radio.schedule or ()) or 1)


class Convergence:
    def __init__(self, scenario: Scenario, calm_step: int) -> None:
        mission, inference, good = scenario.mission, scenario.spec.inference, scenario.good_agents
        self._scenario, self._good = scenario, good
        self._truth, (upheld, dismissed, _) = (
            scenario.truth_at(scenario.spec.steps),
            mission.hypotheses.labels,
        )
        self._right = {j: upheld if j in self._truth else dismissed for j in mission.subjects}
        self._period = period_of(scenario.mission)
        self._laps = 1 + len(mission.ids) if inference.algorithm == "witness" else 2
        # For each hypothesis, as a status sums many.
        self._threshold = mission.problem.log_threshold - math.log(mission.hypotheses.shape[-1])
        self._doubt, self._decisive_step = ZERO, calm_step  # δ, and since when it has been enough
        self._fresh_step = calm_step  # since when nothing from before that has been heard
        self.right_step = calm_step
        """Since when every good agent's verdicts have all been right."""

    def has_held(self, step: int) -> bool:
        """For a whole lap, so that the drift between meetings has had its chance."""
        return step - self.right_step >= self._period

    def judge(
        self, step: int, nodes: Mapping[int, Node], records: list[Record], floor: float
    ) -> Iterator[Violation]:
        """After each step of the calm."""
        self._weigh_evidence(step, nodes, floor)
        self._note_old_news(step, records)
        if wrong := [agent for agent in self._good if nodes[agent].verdicts != self._right]:
            self.right_step = step + 1
            if step > self._fresh_step + self._laps * self._period:
                yield Violation(
                    Invariant.CONVERGENCE,
                    f"agents {wrong} lack the right verdicts, though their sources' evidence has "
                    f"been decisive since step {self._decisive_step}",
                )
        if step == self._scenario.spec.steps and not self.has_held(step):
            yield Violation(Invariant.CONVERGENCE, "the verdicts are not settled at the step limit")

    def _weigh_evidence(self, step: int, nodes: Mapping[int, Node], floor: float) -> None:
        for agent in self._good:
            self._doubt = float(np.max(self._doubts_as_a_source(nodes[agent]), initial=self._doubt))
        if not ROUNDING * self._doubt - (self._period + 2) * floor <= self._threshold:
            self._doubt = ZERO
            self._decisive_step = self._fresh_step = step + 1

    def _doubts_as_a_source(self, node: Node) -> LogProbs:
        """Its local belief in each falsehood that it can tell from the truth."""
        is_source, factors = node.mission.sources[node.mission.index[node.id]], node.local_marginals
        if self._scenario.spec.problem:
            doubts: LogProbs = factors[0, is_source[min(self._truth)]]
        else:
            false = [GOOD if j in self._truth else COMPROMISED for j in node.mission.ids]
            doubts = factors[range(len(false)), false][is_source]
        return doubts

    def _note_old_news(self, step: int, records: list[Record]) -> None:
        """A replayer can carry a good agent's old belief to one who is out of its range."""
        heard = (message for r in records if r.agent in self._good for message in r.heard)
        if any(sender in self._good and dated < self._decisive_step for sender, dated in heard):
            self._fresh_step = step + 1


# MERGED:
# Once the faults stop, the witness rule passes on all that f + 1 good contacts knew a lap ago.

_LOWEST_COMPACT = -65504.0


class Relay:
    def __init__(self, scenario: Scenario) -> None:
        good, self._f = set(scenario.good_agents), scenario.spec.inference.f
        contacts = {agent: scenario.mission.contacts_of(agent) & good for agent in good}
        self._witnesses = {
            agent: peers for agent, peers in contacts.items() if len(peers) > self._f
        }
        self._past: deque[dict[int, LogProbs]] = deque(maxlen=period_of(scenario.mission) + 1)

    def judge(self, records: list[Record]) -> Iterator[Violation]:
        """After each step of the calm, with full records."""
        self._past.append({record.agent: np.array(record.log_evidence) for record in records})
        if len(self._past) < (self._past.maxlen or 0):
            return
        then, now = self._past[0], self._past[-1]
        for agent, peers in self._witnesses.items():
            vouched = np.sort([then[peer] for peer in peers], axis=0)[self._f]
            most = ROUNDING * vouched.clip(min=_LOWEST_COMPACT) + 1e-6
            if not (now[agent] <= most).all():  # NaN fails too
                lack = (
                    f"agent {agent} lacks evidence that {self._f + 1} good contacts had a lap ago"
                )
                yield Violation(Invariant.RELAY, lack)


# MERGED:
# Damaging saved state, and judging what an agent makes of it when it is started.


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
        beliefs = node.local_marginals, node.actual_belief, node.estimator.outgoing_belief
        local_statuses, actual_belief, testimony = (belief.tobytes() for belief in beliefs)
        verdicts, deviations = dict(node.verdicts), dict(node.flights.deviations)
        orders = sorted(node.orders.held)
        return cls(local_statuses, actual_belief, testimony, verdicts, deviations, orders)


class StateCorruptor:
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
            agent, state = record.agent, self._simulation.saved_states[record.agent]
            self._reported[agent] |= record.verdicts
            self._orders[agent] = sorted(self._simulation.nodes[agent].orders.held)
            if state not in self._stored[agent]:
                self._stored[agent][state] = _Mind.of(self._simulation.nodes[agent])

    def spoil(self, agent: int, damage: Damage) -> None:
        """Just before the agent is started."""
        self._simulation.saved_states[agent] = self._spoilt(agent, damage)

    def judge_start(self, agent: int, damage: Damage) -> Iterator[Violation]:
        """Just after it."""
        mind = _Mind.of(self._simulation.nodes[agent])
        if damage not in (Damage.NONE, Damage.STALE):
            if mind != self._blank[agent]:
                yield Violation(Invariant.INTEGRITY, f"agent {agent} took in bad state ({damage})")
            return
        # Nothing tells an older state from the newest, so it is taken in, and must be safe.
        if mind != self._stored[agent][self._simulation.saved_states[agent]]:
            yield Violation(Invariant.DURABILITY, f"agent {agent} is not as it was when it saved")
        if damage == Damage.NONE and mind.verdicts != self._reported[agent]:
            yield Violation(Invariant.DURABILITY, f"agent {agent} lost a verdict that it reported")
        if damage == Damage.NONE and mind.orders != self._orders[agent]:
            yield Violation(Invariant.DURABILITY, f"agent {agent} lost an order that it held")

    def _spoilt(self, agent: int, damage: Damage) -> bytes:
        rng, state = self._rng, self._simulation.saved_states[agent]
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
