"""A fusion rule of a researcher's own, and how SDHT and ADHT come to call it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from agentd.inference.beliefs import ZERO, LogProbs, Mask, kth_smallest, log_sum

# MERGED:
# The beliefs that an agent has heard and not yet used.


class Inbox:
    """The latest belief of each sender, in equal shares that are each emptied on their own.

    A share is a test or, in the paper's general model, a single hypothesis.
    """

    def __init__(self, sources: Mask) -> None:
        """`sources` is agents × shares × source sets."""
        self._sources, self.shares = sources, sources.shape[1]
        self._latest: dict[int, LogProbs] = {}
        self._unused: dict[int, Mask] = {}  # the shares that are left of those taken in part

    @property
    def senders(self) -> list[int]:
        return sorted(self._latest)

    def put(self, sender: int, belief: LogProbs) -> None:
        self._latest[sender] = belief
        self._unused.pop(sender, None)

    def besides(self, agent: int) -> dict[int, LogProbs]:
        return {sender: belief for sender, belief in self._latest.items() if sender != agent}

    def has_quorum(self, quorum: int) -> Mask:
        """Which shares hold that many members of each of their source sets."""
        quorate: Mask = self._held_sources().sum(axis=0).min(axis=-1) >= quorum
        return quorate

    def take(self, shares: Mask) -> tuple[Sequence[LogProbs], Mask]:
        """Empty those shares, and return them as the arguments of `fuse`."""
        senders, sources = self.senders, self._held_sources()
        beliefs = [self._latest[sender].reshape(self.shares, -1) for sender in senders]
        if not self._unused and shares.all():
            self.clear()
            return beliefs, sources
        held = self._held()
        left = zip(senders, held & ~shares, strict=True)
        self._unused = {sender: unused for sender, unused in left if unused.any()}
        self._latest = {sender: self._latest[sender] for sender in self._unused}
        taken = np.where(held[:, shares, np.newaxis], np.array(beliefs)[:, shares], np.inf)
        return list(taken), sources[:, shares]

    def clear(self) -> None:
        self._unused.clear()
        self._latest.clear()

    def _held(self) -> Mask:
        """Senders × shares."""
        whole = np.ones(self.shares, dtype=np.bool_)
        return np.array([self._unused.get(sender, whole) for sender in self.senders])

    def _held_sources(self) -> Mask:
        """Senders × shares × source sets."""
        sources = self._sources.take(self.senders, axis=0)
        return sources & self._held()[:, :, np.newaxis] if self._unused else sources


# MERGED:
# How case one fuses an inbox into one value per hypothesis, although f senders may lie.


class Rule(Protocol):
    @property
    def quorum(self) -> int:
        """How many members of every source set the inbox must hold."""

    def cap(self, inbox: Inbox, shares: Mask) -> LogProbs:
        """Take those shares of the inbox, and fuse each."""


@dataclass(frozen=True)
class _TrimmingRule(ABC):
    f: int

    def cap(self, inbox: Inbox, shares: Mask) -> LogProbs:
        return self.fuse(*inbox.take(shares))

    @abstractmethod
    def fuse(self, beliefs: Sequence[LogProbs], sources: Mask) -> LogProbs:
        """Fuse senders × shares × hypotheses into shares × hypotheses.

        Senders come in order of id, and `sources` is senders × shares × source sets. A sender
        absent from one share of the inbox has +inf there, and is in none of its source sets.
        """


class MinimumRule(_TrimmingRule):
    """Drop the f lowest and take the lowest left, which is no lower than some good agent's."""

    @property
    def quorum(self) -> int:
        return 2 * self.f + 1

    def fuse(self, beliefs: Sequence[LogProbs], sources: Mask) -> LogProbs:
        return kth_smallest(beliefs, self.f)


class AverageRule(_TrimmingRule):
    """Average what lies above the f lowest and below f + 1 members of every source set."""

    @property
    def quorum(self) -> int:
        return 2 * self.f + 2

    def fuse(self, beliefs: Sequence[LogProbs], sources: Mask) -> LogProbs:
        stacked = np.asarray(beliefs)
        order = np.argsort(stacked, axis=0, kind="stable")  # ties go by id
        shares = np.arange(stacked.shape[1])[:, np.newaxis]
        sources_so_far = np.cumsum(sources[order, shares], axis=0, dtype=np.int16)
        sources_above = sources_so_far[-1] - sources_so_far
        middle = sources_above.min(axis=-1) > self.f
        middle[: self.f] = False
        kept = np.where(middle, np.take_along_axis(stacked, order, axis=0), ZERO)
        mean: LogProbs = log_sum(kept, axis=0) - np.log(middle.sum(axis=0))
        return mean


RULES: dict[str, Callable[[int], Rule]] = {"min": MinimumRule, "average": AverageRule}


# MERGED:
# A fusion rule of a researcher's own, and how SDHT and ADHT come to call it.

_ROUNDING = 1e-9


@dataclass(frozen=True)
class Ballot:
    """An inbox that holds a quorum."""

    agent: int
    """Whose it is. Its own previous belief is among the rest."""
    test: int
    """Which of the agent's inboxes: 0 if joint, the subject's place if factored, and the
    hypothesis's place if named."""
    senders: list[int]
    """Their ids, in order."""
    beliefs: LogProbs
    """Senders × hypotheses, as natural logarithms."""
    sources: Mask
    """Senders × the source sets of which there is a quorum."""


class FusionRule(ABC):
    """Each agent has one of its own, made with f and the scenario's `inference.parameters`."""

    def __init__(self, f: int) -> None:
        self.f = f

    @property
    def quorum(self) -> int:
        """How many members of every source set the inbox must hold. With 0, it fuses each step."""
        return 2 * self.f + 1

    @abstractmethod
    def fuse(self, ballot: Ballot) -> ArrayLike:
        """For each hypothesis, the logarithm at which to cap the local belief."""

    def save(self) -> bytes:
        """Whatever should survive a crash of the daemon."""
        return b""

    def restore(self, saved: bytes) -> None:  # noqa: B027
        """Take back what `save` gave."""


class PluginRuleAdapter:
    """Makes a `Rule` of a `FusionRule`."""

    def __init__(self, rule: FusionRule, agent: int, ids: Sequence[int]) -> None:
        self.rule, self._agent, self._ids = rule, agent, np.array(ids)

    @property
    def quorum(self) -> int:
        return self.rule.quorum

    def save(self) -> bytes:
        if not isinstance(saved := self.rule.save(), bytes):
            name = type(self.rule).__name__
            raise TypeError(f"{name}.save must give bytes, not {type(saved).__name__}")
        return saved

    def cap(self, inbox: Inbox, shares: Mask) -> LogProbs:
        senders = self._ids[inbox.senders]
        rows, sources = inbox.take(shares)
        beliefs, caps = np.array(rows), []
        for n, test in enumerate(np.flatnonzero(shares).tolist()):
            held = beliefs[:, n, 0] < np.inf
            voters = senders[held].tolist()
            caps.append(
                self._fuse(Ballot(self._agent, test, voters, beliefs[held, n], sources[held, n]))
            )
        return np.array(caps)

    def _fuse(self, ballot: Ballot) -> LogProbs:
        cap, name = np.asarray(self.rule.fuse(ballot), dtype=np.float64), type(self.rule).__name__
        if cap.shape != (shape := ballot.beliefs.shape[1:]):
            raise ValueError(f"{name}.fuse must give an array of shape {shape}, not {cap.shape}")
        if np.isnan(cap).any():
            raise ValueError(f"{name}.fuse gave NaN; a belief of zero is -inf, and a liar sends it")
        if (cap > _ROUNDING).any():
            raise ValueError(
                f"{name}.fuse gave {cap.max():g}; give logarithms, which are 0 at most"
            )
        return cap
