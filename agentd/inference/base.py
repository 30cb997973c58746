"""What an algorithm is given, and all that the rest of Skyjury may ask of it.

An algorithm turns an agent's local belief and its peers' messages into the agent's actual belief.
No other code asks which algorithm it has. The daemon, the simulator, `check` and the reports read
the attributes and call the methods of `Algorithm`, whose defaults suit an algorithm that sends its
actual belief and of which nothing is proven. A new one needs only `receive` and `update`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import ClassVar, NamedTuple

import numpy as np

from agentd.inference.beliefs import LogProbs, Mask
from agentd.inference.hypotheses import Hypotheses
from agentd.inference.rules import Rule

# A peer is named in a verdict's grounds if its own belief gave at least these odds.
_LOG_ODDS_OF_SUPPORT = math.log(99)


@dataclass(frozen=True, kw_only=True)
class AgentModel:
    """All that an agent knows of the problem and the team before its first reading."""

    agent: int
    """The agent's index in the team."""
    f: int
    """At most this many agents lie."""
    hypotheses: Hypotheses
    prior: LogProbs
    """The local marginals before any reading."""
    log_threshold: float
    """A status is ruled out while its marginal is at most this."""
    find_source_sets: Callable[[], Mask]
    """The result is agents × inbox slots × source sets. Finding it may be slow."""
    make_rule: Callable[[], Rule]


class AlgorithmState(NamedTuple):
    """What an algorithm starts from: the prior, or what it saved before a crash."""

    actual_belief: LogProbs
    evidence: LogProbs | None = None
    """The outgoing belief of an algorithm that sends evidence."""
    fused_senders: Sequence[int] = ()
    """The peers whose beliefs it last used."""
    own_state: bytes | None = None
    """Whatever else the algorithm has saved, in an encoding of its own."""


class UpdateCounts(NamedTuple):
    """What happened in one update, for the trace."""

    case_one: int = 0
    """How many slots of the inbox held a quorum."""
    collapsed: int = 0
    """How many tests had every hypothesis bounded at zero, which takes a broken assumption."""


class VerdictBasis(NamedTuple):
    """What a verdict rests on: the agent's own readings, some peers' beliefs, or both."""

    own_readings: bool
    peers: list[int]


class MemoryUse(NamedTuple):
    """The memory that an algorithm takes beyond its beliefs. See benchmarks/memory.py."""

    own_bytes: int = 0
    bytes_per_peer: int = 0
    messages_per_peer: int = 1
    """How many of each neighbour's messages it holds at once."""


class Convergence(Enum):
    """A condition on the team's routes under which an algorithm is proven to converge."""

    OWN_READINGS = auto()
    """Every agent is itself a source for everything."""
    QUORUM = auto()
    """Every agent keeps hearing a quorum of each source set, over any number of steps."""
    QUORUM_AT_ONCE = auto()
    """Every agent keeps hearing a quorum of each source set within a single step."""
    RELAY = auto()
    """Evidence can spread from each source set to the whole team, through a quorum at each hop."""
    BROKEN_BY_A_LIAR = auto()
    """There is no such condition, since one liar is known to prevent convergence."""
    UNKNOWN = auto()
    """No condition is known."""


class Algorithm(ABC):
    """An algorithm holds one agent's actual belief, and updates it once in each step.

    Within a step, `receive` is called for each message, `observe` once if the sensor has reported,
    and then `update`. Beliefs are shared with other agents, so none may be changed in place.
    """

    name: ClassVar[str]
    """The value of `inference.algorithm` that selects it, as it was registered."""
    is_resilient: ClassVar[bool] = False
    """Whether it is meant to withstand f liars."""
    uses_peers: ClassVar[bool] = True
    """Whether its peers' messages can change its belief."""
    uses_rule: ClassVar[bool] = False
    """Whether it fuses quorums of the source sets with `inference.rule`."""
    only_rule: ClassVar[str | None] = None
    """The one value of `inference.rule` that it allows, or None if it allows any."""
    sends_evidence: ClassVar[bool] = False
    """Whether it sends evidence, an array of its own, in place of its actual belief."""
    convergence: ClassVar[Convergence] = Convergence.UNKNOWN
    """The condition that `skyjury check` tests."""

    def __init__(self, model: AgentModel, state: AlgorithmState) -> None:
        self.model = model
        self.actual_belief = state.actual_belief
        self.fused_beliefs: Mapping[int, LogProbs | None] = dict.fromkeys(state.fused_senders)
        """The peers' beliefs in the last update that used any. A crash leaves only the keys."""

    @abstractmethod
    def receive(self, sender: int, belief: LogProbs) -> None:
        """Take a peer's outgoing belief."""

    def observe(self, local_marginals: LogProbs, likelihoods: LogProbs) -> None:  # noqa: B027
        """Take this step's log-likelihoods, with the local marginals from before they count."""

    @abstractmethod
    def update(self, local_belief: LogProbs) -> UpdateCounts:
        """Set `actual_belief`, and `fused_beliefs` if any peer's belief was used."""

    @property
    def outgoing_belief(self) -> LogProbs:
        """What a good agent sends. It holds logarithms, none of which is above 0."""
        return self.actual_belief

    def save(self) -> AlgorithmState:
        """Return what should survive a crash."""
        evidence = self.outgoing_belief if self.sends_evidence else None
        return AlgorithmState(self.actual_belief, evidence, list(self.fused_beliefs))

    def state_without(self, subject: int, local_belief: LogProbs) -> AlgorithmState:
        """Return a state with nothing known of one subject, and as much as now of the rest.

        No belief in the truth is lowered below the local one, so the safety bound still holds.
        """
        hypotheses = self.model.hypotheses
        has_own_shape = self.message_shape(hypotheses) != hypotheses.shape
        known = self.actual_belief if has_own_shape else self.outgoing_belief
        kept = np.minimum(hypotheses.without_evidence_on(subject, known), local_belief)
        actual_belief, _ = hypotheses.normalised(kept, fallback=local_belief)
        evidence = self.as_message(hypotheses, kept) if self.sends_evidence else None
        return AlgorithmState(actual_belief, evidence)

    def explain(self, verdicts: Iterable[tuple[int, int, bool]]) -> Iterator[VerdictBasis]:
        """Yield the basis of each verdict that has just been reached.

        Each is given as a subject, its status, and whether the local belief alone gives that
        verdict. A verdict rests on those who are sure of it by themselves or, if nobody is, on all
        whose beliefs were fused.
        """
        hypotheses, log_threshold = self.model.hypotheses, self.model.log_threshold
        peer_marginals = {
            peer: hypotheses.marginals_to_judge(belief, log_threshold)
            for peer, belief in self.fused_beliefs.items()
            if belief is not None
        }
        for subject, status, is_sure_alone in verdicts:
            sure_peers = [
                peer
                for peer, marginal in peer_marginals.items()
                if marginal[subject, status] > marginal[subject, 1 - status] + _LOG_ODDS_OF_SUPPORT
            ]
            if is_sure_alone or sure_peers:
                yield VerdictBasis(is_sure_alone, sorted(sure_peers))
            else:
                yield VerdictBasis(own_readings=True, peers=sorted(self.fused_beliefs))

    @classmethod
    def title(cls, rule: str) -> str:
        """Return what reports call the algorithm when it runs with that fusion rule."""
        return cls.name if cls.is_resilient else f"{cls.name} (not resilient)"

    @classmethod
    def takes(cls, hypotheses: type[Hypotheses]) -> bool:
        """Return whether it can test that kind of hypotheses. Most need a distribution."""
        return hypotheses.has_belief_in_truth

    @classmethod
    def message_shape(cls, hypotheses: Hypotheses) -> tuple[int, int]:
        """Return the shape of `outgoing_belief`. Override `as_message` along with this."""
        return hypotheses.shape

    @classmethod
    def as_message(cls, hypotheses: Hypotheses, belief: LogProbs) -> LogProbs:
        """Return what an agent would send if this belief were all it knew. Attacks lie with it."""
        return belief

    @classmethod
    def quorum(cls, f: int, rule_quorum: int) -> int:
        """Return how many agents' beliefs it needs before it acts on its peers' word."""
        return rule_quorum

    @classmethod
    def peers_needed(cls, f: int, rule_quorum: int) -> int:
        """Return how many of the quorum must be other agents."""
        return cls.quorum(f, rule_quorum) - 1

    @classmethod
    def memory_use(cls, f: int, hypotheses: Hypotheses) -> MemoryUse:
        """Estimate the memory that one agent's instance takes at its peak."""
        return MemoryUse()
