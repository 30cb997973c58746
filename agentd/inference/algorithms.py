"""The bundled algorithms: SDHT and ADHT, the witness rule, and the baselines.

SDHT and ADHT bound the local belief from above by what the agent has reason to trust, and then
normalise it. The bound depends on the inbox:

    case one   It holds a quorum of every source set. The bound is the rule's fusion of it.
    case two   It does not. The bound is the agent's own previous actual belief.

They differ only in how long the inbox is kept. See sections III to V of Wu, Carr, Bharadwaj, Xu
and Topcu, "Byzantine-Resilient Distributed Hypothesis Testing With Time-Varying Network Topology".

To add an algorithm, write a subclass of `Algorithm` here and decorate it with `register_algorithm`.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator
from inspect import getattr_static
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from agentd.inference.base import (
    AgentModel,
    Algorithm,
    AlgorithmState,
    Convergence,
    MemoryUse,
    UpdateCounts,
    VerdictBasis,
)
from agentd.inference.beliefs import LogProbs, Mask, drop_impossible, log_sum, normalised
from agentd.inference.hypotheses import Hypotheses
from agentd.inference.rules import Inbox

AlgorithmClass = TypeVar("AlgorithmClass", bound=type[Algorithm])
_Senders = NDArray[np.int16]

ALGORITHMS: dict[str, type[Algorithm]] = {}
"""The registered algorithms, by the value of `inference.algorithm`."""

_NOBODY = np.int16(2**15 - 1)  # It is above every sender's index, and all of its bits are ones.

# These sizes in bytes are fitted to benchmarks/memory.py.
_PEER_IN_GROUNDS_BYTES = 12
_WITNESS_VALUE_BYTES = 15


def register_algorithm(name: str) -> Callable[[AlgorithmClass], AlgorithmClass]:
    """Return a class decorator that lets a scenario choose the algorithm by this name."""

    def register(algorithm: AlgorithmClass) -> AlgorithmClass:
        if name in ALGORITHMS:
            raise ValueError(f'there is already an algorithm named "{name}"')
        if _overrides(algorithm, "message_shape") and not (
            algorithm.sends_evidence and _overrides(algorithm, "as_message")
        ):
            raise TypeError(
                f"{algorithm.__name__} has its own message_shape, "
                "so it must also define as_message and set sends_evidence"
            )
        algorithm.name = name
        ALGORITHMS[name] = algorithm
        return algorithm

    return register


def _overrides(algorithm: type[Algorithm], method: str) -> bool:
    return getattr_static(algorithm, method) is not getattr_static(Algorithm, method)


@register_algorithm("adht")
class Adht(Algorithm):
    """In ADHT, beliefs gather in the inbox over many steps, until case one uses them."""

    is_resilient = True
    uses_rule = True
    convergence = Convergence.QUORUM

    def __init__(self, model: AgentModel, state: AlgorithmState) -> None:
        super().__init__(model, state)
        self._inbox = Inbox(model.find_source_sets())
        self._rule = model.make_rule()
        if state.own_state is not None:
            self._rule.restore(state.own_state)

    def receive(self, sender: int, belief: LogProbs) -> None:
        self._inbox.put(sender, belief)

    def update(self, local_belief: LogProbs) -> UpdateCounts:
        inbox = self._inbox
        inbox.put(self.model.agent, self.actual_belief)
        bound = self.actual_belief  # Case two holds wherever the inbox has no quorum.
        has_quorum = inbox.has_quorum(self._rule.quorum)
        if case_one := int(np.count_nonzero(has_quorum)):
            self.fused_beliefs = inbox.besides(self.model.agent) or self.fused_beliefs
            bound = _replace_slots(bound, has_quorum, self._rule.upper_bound(inbox, has_quorum))
        self.actual_belief, collapsed = normalised(np.minimum(bound, local_belief), local_belief)
        return UpdateCounts(case_one, collapsed)

    def save(self) -> AlgorithmState:
        return super().save()._replace(own_state=self._rule.save())

    @classmethod
    def title(cls, rule: str) -> str:
        return f"{cls.name.upper()}, {rule} rule"

    @classmethod
    def memory_use(cls, f: int, hypotheses: Hypotheses) -> MemoryUse:
        # It holds a peer's message in the inbox, and the one before that in `fused_beliefs`.
        grounds_bytes = hypotheses.subject_count * _PEER_IN_GROUNDS_BYTES
        return MemoryUse(bytes_per_peer=grounds_bytes, messages_per_peer=2)


@register_algorithm("sdht")
class Sdht(Adht):
    """In SDHT, the whole quorum must be received within a single step."""

    convergence = Convergence.QUORUM_AT_ONCE

    def update(self, local_belief: LogProbs) -> UpdateCounts:
        counts = super().update(local_belief)
        self._inbox.clear()
        return counts


def _replace_slots(belief: LogProbs, slots: Mask, fused: LogProbs) -> LogProbs:
    """Return the belief with those slots of it replaced by the rows of `fused`."""
    if len(fused) == len(slots):
        return fused.reshape(belief.shape)
    replaced = belief.copy()
    replaced.reshape(len(slots), -1)[slots] = fused
    return replaced


@register_algorithm("witness")
class Witness(Algorithm):
    """Under the witness rule, evidence spreads hop by hop wherever f + 1 senders vouch for it.

    For each hypothesis θ, keep each peer's lowest value so far, and let W(θ) be the (f + 1)-th
    smallest of those. An agent sends its evidence E, and its actual belief is E normalised:

        E(θ) = min(E(θ), the local belief in θ, W(θ))

    Among any f + 1 senders one is good, so E is never below what some good agent's readings
    support. The rule needs no source sets. Since E only falls, a repeated or late message changes
    nothing.
    """

    is_resilient = True
    only_rule = "min"
    sends_evidence = True
    convergence = Convergence.RELAY

    def __init__(self, model: AgentModel, state: AlgorithmState) -> None:
        super().__init__(model, state)
        self._evidence = state.actual_belief if state.evidence is None else state.evidence
        self._received: dict[int, LogProbs] = {}  # These have come since the last update.
        # For each hypothesis, these are the f + 1 lowest values from distinct senders, in rising
        # order, and who sent them.
        shape = min(model.f + 1, model.hypotheses.team_size), self._evidence.size
        self._lowest = np.full(shape, np.inf)
        self._senders = np.full(shape, _NOBODY, dtype=np.int16)
        self._vouched: LogProbs = self._lowest[-1]  # This view is W.

    def receive(self, sender: int, belief: LogProbs) -> None:
        earlier = self._received.get(sender)
        self._received[sender] = belief if earlier is None else np.minimum(earlier, belief)

    def update(self, local_belief: LogProbs) -> UpdateCounts:
        if self._received:
            self._merge(self._received)
            self._received.clear()
        vouched = self._vouched.reshape(local_belief.shape)
        self._evidence = evidence = np.minimum(np.minimum(self._evidence, local_belief), vouched)
        self.actual_belief, collapsed = self.model.hypotheses.normalised(evidence, local_belief)
        return UpdateCounts(0, collapsed)

    @property
    def outgoing_belief(self) -> LogProbs:
        return self._evidence

    def explain(self, verdicts: Iterable[tuple[int, int, bool]]) -> Iterator[VerdictBasis]:
        """Name the witnesses against the other status, wherever the evidence is on their word."""
        for subject, status, is_sure_alone in verdicts:
            denied = self.model.hypotheses.status_indices(subject, 1 - status)
            on_their_word = self._vouched.take(denied) <= self._evidence.take(denied)
            witnesses = self._senders.take(denied, axis=1).compress(on_their_word, axis=1)
            own_readings = is_sure_alone or witnesses.shape[1] < len(denied)
            yield VerdictBasis(own_readings, sorted(set(witnesses.ravel().tolist())))

    def _merge(self, received: dict[int, LogProbs]) -> None:
        """Merge messages into the lowest values so far.

        Only a value below the agent's own evidence can ever matter. Most are not, so the work is
        done on just the columns that have one.
        """
        sent = np.concatenate([*received.values()]).reshape(len(received), -1)
        evidence, ranks = self._evidence.ravel(), len(self._lowest)
        columns = (np.minimum.reduce(sent) < evidence).nonzero()[0]
        if not len(columns):
            return
        sent = sent.take(columns, axis=1)
        sent = np.where(sent < evidence.take(columns), sent, np.inf)
        values = np.concatenate([self._lowest.take(columns, axis=1), sent])
        senders = np.empty(values.shape, dtype=np.int16)
        senders[:ranks] = self._senders.take(columns, axis=1)
        senders[ranks:].T[:] = [*received]
        for rank in range(ranks):
            lowest, its_sender = _lowest_of_each_column(values, senders)
            self._lowest[rank][columns] = lowest
            self._senders[rank][columns] = its_sender
            if rank + 1 < ranks:
                np.putmask(values, senders == its_sender, np.inf)

    @classmethod
    def title(cls, rule: str) -> str:
        return "witness rule"

    @classmethod
    def takes(cls, hypotheses: type[Hypotheses]) -> bool:
        return True

    @classmethod
    def quorum(cls, f: int, rule_quorum: int) -> int:
        return f + 1

    @classmethod
    def peers_needed(cls, f: int, rule_quorum: int) -> int:
        return f + 1  # An agent is never its own witness.

    @classmethod
    def memory_use(cls, f: int, hypotheses: Hypotheses) -> MemoryUse:
        values = min(f + 1, hypotheses.team_size) * hypotheses.value_count
        return MemoryUse(own_bytes=values * _WITNESS_VALUE_BYTES)


def _lowest_of_each_column(values: LogProbs, senders: _Senders) -> tuple[LogProbs, _Senders]:
    """Return each column's lowest value, and the first sender that has it.

    `argmin` would go column by column and take far longer. So every other sender is turned into
    `_NOBODY` by setting all of its bits, and the lowest that is left is taken.
    """
    lowest = np.minimum.reduce(values)
    return lowest, np.minimum.reduce(senders | (values != lowest) * _NOBODY)


@register_algorithm("local")
class Local(Algorithm):
    """A baseline that trusts nobody, and so learns only what the agent itself sees."""

    uses_peers = False
    convergence = Convergence.OWN_READINGS

    def receive(self, sender: int, belief: LogProbs) -> None:
        pass

    def update(self, local_belief: LogProbs) -> UpdateCounts:
        self.actual_belief = local_belief
        return UpdateCounts()


class Consensus(Algorithm):
    """A baseline that averages its own belief with this step's messages. One liar breaks it."""

    convergence = Convergence.BROKEN_BY_A_LIAR

    def __init__(self, model: AgentModel, state: AlgorithmState) -> None:
        super().__init__(model, state)
        self._likelihoods = np.zeros_like(state.actual_belief)
        self._received: dict[int, LogProbs] = {}

    def receive(self, sender: int, belief: LogProbs) -> None:
        self._received[sender] = belief

    def observe(self, local_marginals: LogProbs, likelihoods: LogProbs) -> None:
        possible = drop_impossible(local_marginals, likelihoods)
        self._likelihoods = self.model.hypotheses.belief_from(possible)

    def update(self, local_belief: LogProbs) -> UpdateCounts:
        peers = [self._received[sender] for sender in sorted(self._received)]
        self.actual_belief, collapsed = normalised(self._mean(peers, local_belief), local_belief)
        self.fused_beliefs = self._received or self.fused_beliefs
        self._likelihoods = np.zeros_like(local_belief)
        self._received = {}
        return UpdateCounts(0, collapsed)

    @abstractmethod
    def _mean(self, peers: list[LogProbs], local_belief: LogProbs) -> LogProbs:
        """Return the mean, with this step's likelihoods in it, before it is normalised."""


@register_algorithm("linear")
class Linear(Consensus):
    """Linear consensus applies Bayes' rule to its belief, and then takes the arithmetic mean."""

    def _mean(self, peers: list[LogProbs], local_belief: LogProbs) -> LogProbs:
        own, _ = normalised(self.actual_belief + self._likelihoods, local_belief)
        return log_sum(np.stack([own, *peers]), axis=0)


@register_algorithm("loglinear")
class LogLinear(Consensus):
    """Log-linear consensus takes the geometric mean, and then applies Bayes' rule to that."""

    def _mean(self, peers: list[LogProbs], local_belief: LogProbs) -> LogProbs:
        beliefs = np.stack([self.actual_belief, *peers])
        # A liar may send logarithms so low that their sum would overflow, so divide first.
        mean: LogProbs = (beliefs / len(beliefs)).sum(axis=0)
        return mean + self._likelihoods
