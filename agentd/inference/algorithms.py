"""What SDHT and ADHT are compared with. None is resilient, and one liar breaks the two averages."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from enum import Enum, auto
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from agentd.inference.beliefs import LogProbs, Mask, log_sum, normalised
from agentd.inference.hypotheses import Hypotheses, Indices
from agentd.inference.rules import Inbox, Rule
from agentd.inference.verdicts import Support

# MERGED:
# SDHT and ADHT: how an agent's actual belief follows from its local belief and its peers'.
#
# Both cap the local belief with what the agent has reason to trust, and normalise:
#
#     case one   the inbox holds a quorum of every source set: the cap is the rule's fusion of it
#     case two   it does not: the cap is the agent's own previous actual belief
#
# They differ only in how long the inbox is kept. See sections III to V of Wu, Carr, Bharadwaj, Xu
# and Topcu, "Byzantine-Resilient Distributed Hypothesis Testing With Time-Varying Network
# Topology".


class Update(NamedTuple):
    actual_belief: LogProbs
    case_one: int = 0
    """How many inboxes held a quorum."""
    collapsed: int = 0
    """How many tests were capped to zero everywhere, which takes a broken assumption."""
    advice: Mapping[int, LogProbs] | None = None
    """The peers' beliefs that went into it, by sender."""
    evidence: LogProbs | None = None
    """What the witness rule shares in place of the actual belief."""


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
    UNKNOWN = auto()
    """No condition is known."""


class Algorithm(ABC):
    """In each step: `hear` any number of times, and then `update`."""

    name: ClassVar[str]
    """This is the value of `inference.algorithm` that selects it."""
    is_resilient: ClassVar[bool] = False
    """This says whether it is meant to withstand f liars."""
    uses_peers: ClassVar[bool] = True
    """This says whether its peers' messages can change its belief."""
    uses_rule: ClassVar[bool] = False
    """This says whether it fuses quorums of the source sets with `inference.rule`."""
    sends_evidence: ClassVar[bool] = False
    """This says whether it sends evidence, a vector of its own, in place of its actual belief."""
    convergence: ClassVar[Convergence] = Convergence.UNKNOWN
    """This is the condition that `skyjury check` tests."""

    @classmethod
    def title(cls, rule: str) -> str:
        """Return what reports call the algorithm when it runs with that fusion rule."""
        return cls.name if cls.is_resilient else f"{cls.name} (not resilient)"

    @classmethod
    def quorum(cls, f: int, rule_quorum: int) -> int:
        """Return how many agents' beliefs it needs before it acts on its peers' word."""
        return rule_quorum

    @classmethod
    def peers_needed(cls, f: int, rule_quorum: int) -> int:
        """Return how many of the quorum must be other agents."""
        return cls.quorum(f, rule_quorum) - 1

    @abstractmethod
    def hear(self, sender: int, belief: LogProbs) -> None: ...

    @abstractmethod
    def update(self, local_belief: LogProbs) -> Update: ...


class Adht(Algorithm):
    """Asynchronous: beliefs gather in the inbox over many steps, until case one uses them."""

    name = "adht"
    is_resilient = True
    uses_rule = True
    convergence = Convergence.QUORUM

    @classmethod
    def title(cls, rule: str) -> str:
        return f"{cls.name.upper()}, {rule} rule"

    def __init__(self, agent: int, prior: LogProbs, sources: Mask, rule: Rule) -> None:
        self._agent = agent
        self._actual_belief = prior
        self._inbox = Inbox(sources)
        self._rule = rule

    def hear(self, sender: int, belief: LogProbs) -> None:
        self._inbox.put(sender, belief)

    def update(self, local_belief: LogProbs) -> Update:
        self._inbox.put(self._agent, self._actual_belief)
        cap, advice = self._actual_belief, None
        case_one = self._inbox.has_quorum(self._rule.quorum)
        if quorate := int(np.count_nonzero(case_one)):
            advice = self._inbox.besides(self._agent)
            cap = _in_place_of(cap, case_one, self._rule.cap(self._inbox, case_one))
        self._actual_belief, collapsed = normalised(np.minimum(cap, local_belief), local_belief)
        return Update(self._actual_belief, quorate, collapsed, advice)


class Sdht(Adht):
    """Synchronous: the quorum must be heard within a single step."""

    name = "sdht"
    convergence = Convergence.QUORUM_AT_ONCE

    def update(self, local_belief: LogProbs) -> Update:
        update = super().update(local_belief)
        self._inbox.clear()
        return update


def _in_place_of(belief: LogProbs, shares: Mask, fused: LogProbs) -> LogProbs:
    if len(fused) == len(shares):
        return fused.reshape(belief.shape)
    cap = belief.copy()
    cap.reshape(len(shares), -1)[shares] = fused
    return cap


# MERGED:
# The witness rule: evidence spreads hop by hop, wherever f + 1 senders vouch for it.
#
#     E(θ) = min(E(θ), the local belief in θ, the (f + 1)-th lowest that the senders have ever
# given)
#
# Among any f + 1 senders one is good, so E is never below what some good agent's readings support.
# It needs no source sets, and since E only falls, a repeated or late message changes nothing.

_NOBODY = np.int16(2**15 - 1)  # all ones, and after every sender

_Names = NDArray[np.int16]


class Witness(Algorithm):
    name = "witness"
    is_resilient = True
    sends_evidence = True
    convergence = Convergence.RELAY

    @classmethod
    def title(cls, rule: str) -> str:
        return "witness rule"

    @classmethod
    def quorum(cls, f: int, rule_quorum: int) -> int:
        return f + 1

    @classmethod
    def peers_needed(cls, f: int, rule_quorum: int) -> int:
        return f + 1

    def __init__(self, evidence: LogProbs, f: int, hypotheses: Hypotheses) -> None:
        self._evidence, self._hypotheses = evidence, hypotheses
        self._heard: dict[int, LogProbs] = {}  # since the last update
        # For each hypothesis, the f + 1 lowest values from distinct senders, and who gave them.
        slots = min(f + 1, hypotheses.team_size), evidence.size
        self._lowest = np.full(slots, np.inf)
        self._senders = np.full(slots, _NOBODY, dtype=np.int16)
        self._vouched: LogProbs = self._lowest[-1]  # a view: they stand in rising order

    def hear(self, sender: int, belief: LogProbs) -> None:
        earlier = self._heard.get(sender)
        self._heard[sender] = belief if earlier is None else np.minimum(earlier, belief)

    def update(self, local_belief: LogProbs) -> Update:
        if self._heard:
            self._take_in(self._heard)
            self._heard.clear()
        vouched = self._vouched.reshape(local_belief.shape)
        self._evidence = np.minimum(np.minimum(self._evidence, local_belief), vouched)
        actual_belief, collapsed = self._hypotheses.normalised(self._evidence, local_belief)
        return Update(actual_belief, collapsed=collapsed, evidence=self._evidence)

    def support_against(self, places: Indices, *, is_sure_alone: bool) -> Support:
        """Whose word the evidence against those hypotheses is."""
        on_their_word = self._vouched.take(places) <= self._evidence.take(places)
        witnesses = self._senders.take(places, axis=1).compress(on_their_word, axis=1)
        is_own_word = witnesses.shape[1] < len(places)
        return Support(is_sure_alone or is_own_word, sorted(set(witnesses.ravel().tolist())))

    def _take_in(self, heard: dict[int, LogProbs]) -> None:
        """Only what is below the evidence can ever matter, and most of what is said is not."""
        said = np.concatenate([*heard.values()]).reshape(len(heard), -1)
        evidence, slots = self._evidence.ravel(), len(self._lowest)
        news = (np.minimum.reduce(said) < evidence).nonzero()[0]
        if not len(news):
            return
        said = said.take(news, axis=1)
        said = np.where(said < evidence.take(news), said, np.inf)
        values = np.concatenate([self._lowest.take(news, axis=1), said])
        names = np.empty(values.shape, dtype=np.int16)
        names[:slots], names[slots:].T[:] = self._senders.take(news, axis=1), [*heard]
        for slot in range(slots):
            lowest, its_sender = _lowest_of_each_column(values, names)
            self._lowest[slot][news], self._senders[slot][news] = lowest, its_sender
            if slot + 1 < slots:
                np.putmask(values, names == its_sender, np.inf)


def _lowest_of_each_column(values: LogProbs, names: _Names) -> tuple[LogProbs, _Names]:
    """And the first name that has it. `argmin` would go column by column, and take far longer."""
    lowest = np.minimum.reduce(values)
    return lowest, np.minimum.reduce(names | (values != lowest) * _NOBODY)


# MERGED:
# What SDHT and ADHT are compared with. None is resilient, and one liar breaks the two averages.


class Local(Algorithm):
    """Trusts nobody, and so learns only what it sees."""

    name = "local"
    uses_peers = False
    convergence = Convergence.OWN_READINGS

    def __init__(self, prior: LogProbs) -> None:
        pass

    def hear(self, sender: int, belief: LogProbs) -> None:
        pass

    def update(self, local_belief: LogProbs) -> Update:
        return Update(local_belief)


class Consensus(Algorithm, ABC):
    """Trusts everybody: a mean of its own previous belief and those heard in this step."""

    def __init__(self, prior: LogProbs) -> None:
        self._actual_belief, self._likelihoods = prior, np.zeros_like(prior)
        self._heard: dict[int, LogProbs] = {}

    def observe(self, likelihoods: LogProbs) -> None:
        """Before the update, if the sensor has reported."""
        self._likelihoods = likelihoods

    def hear(self, sender: int, belief: LogProbs) -> None:
        self._heard[sender] = belief

    def update(self, local_belief: LogProbs) -> Update:
        peers = [self._heard[sender] for sender in sorted(self._heard)]
        self._actual_belief, collapsed = normalised(self._mean(peers, local_belief), local_belief)
        update = Update(self._actual_belief, collapsed=collapsed, advice=self._heard)
        self._likelihoods, self._heard = np.zeros_like(local_belief), {}
        return update

    @abstractmethod
    def _mean(self, peers: list[LogProbs], local_belief: LogProbs) -> LogProbs:
        """With this step's likelihoods, and before it is normalised."""


class Linear(Consensus):
    name = "linear"

    def _mean(self, peers: list[LogProbs], local_belief: LogProbs) -> LogProbs:
        own, _ = normalised(self._actual_belief + self._likelihoods, local_belief)
        return log_sum(np.stack([own, *peers]), axis=0)


class LogLinear(Consensus):
    name = "loglinear"

    def _mean(self, peers: list[LogProbs], local_belief: LogProbs) -> LogProbs:
        beliefs = np.stack([self._actual_belief, *peers])
        # Divided first: a liar may send logarithms so low that their sum would overflow.
        mean: LogProbs = (beliefs / len(beliefs)).sum(axis=0)
        return mean + self._likelihoods


BASELINES: dict[str, type[Local | Consensus]] = {
    "local": Local,
    "linear": Linear,
    "loglinear": LogLinear,
}

ALGORITHMS: dict[str, type[Algorithm]] = {
    "sdht": Sdht,
    "adht": Adht,
    "witness": Witness,
    **BASELINES,
}
