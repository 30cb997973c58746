"""The inbox of SDHT and ADHT, and the rules that fuse it although f of its senders may lie.

A rule turns the beliefs in the inbox into one upper bound for each hypothesis. The bundled rules
drop the f lowest values, so the bound is never below what some good agent believes. They wait for
a quorum of each source set, so the bound is never above what some good source believes. A user's
own rule subclasses `FusionRule`, and is called through `PluginRuleAdapter`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from agentd.inference.beliefs import ZERO, LogProbs, Mask, kth_smallest, log_sum

_ROUNDING = 1e-9


class Inbox:
    """The inbox holds the latest belief of each sender, until a rule has used it.

    Beliefs are divided into equal slots, each of which reaches its quorum and is emptied on its
    own. A slot is a test or, in the paper's general model, a single hypothesis.
    """

    def __init__(self, sources: Mask) -> None:
        """`sources` is agents × slots × source sets."""
        self._sources = sources
        self._slot_count = sources.shape[1]
        self._latest: dict[int, LogProbs] = {}
        # For each sender whose belief has been used in part, these are the slots that are left.
        self._unused: dict[int, Mask] = {}

    @property
    def senders(self) -> list[int]:
        return sorted(self._latest)

    def put(self, sender: int, belief: LogProbs) -> None:
        self._latest[sender] = belief
        self._unused.pop(sender, None)

    def besides(self, agent: int) -> dict[int, LogProbs]:
        """Return the beliefs of every other sender."""
        return {sender: belief for sender, belief in self._latest.items() if sender != agent}

    def has_quorum(self, quorum: int) -> Mask:
        """Return which slots hold that many members of each of their source sets."""
        quorate: Mask = self._held_sources().sum(axis=0).min(axis=-1) >= quorum
        return quorate

    def take(self, slots: Mask) -> tuple[Sequence[LogProbs], Mask]:
        """Empty those slots, and return them as the arguments of `fuse`."""
        senders, sources = self.senders, self._held_sources()
        beliefs = [self._latest[sender].reshape(self._slot_count, -1) for sender in senders]
        if not self._unused and slots.all():
            self.clear()
            return beliefs, sources
        held = self._held()
        left = zip(senders, held & ~slots, strict=True)
        self._unused = {sender: unused for sender, unused in left if unused.any()}
        self._latest = {sender: self._latest[sender] for sender in self._unused}
        taken = np.where(held[:, slots, np.newaxis], np.array(beliefs)[:, slots], np.inf)
        return list(taken), sources[:, slots]

    def clear(self) -> None:
        self._unused.clear()
        self._latest.clear()

    def _held(self) -> Mask:
        """Return which beliefs are still unused: senders × slots."""
        whole = np.ones(self._slot_count, dtype=np.bool_)
        return np.array([self._unused.get(sender, whole) for sender in self.senders])

    def _held_sources(self) -> Mask:
        """Return the source sets that unused beliefs count in: senders × slots × source sets."""
        sources = self._sources.take(self.senders, axis=0)
        return sources & self._held()[:, :, np.newaxis] if self._unused else sources


class Rule(ABC):
    """A fusion rule as SDHT and ADHT call it."""

    @property
    @abstractmethod
    def quorum(self) -> int:
        """The inbox must hold this many members of every source set."""

    @abstractmethod
    def upper_bound(self, inbox: Inbox, slots: Mask) -> LogProbs:
        """Take those slots from the inbox, and return their fusion: slots × hypotheses."""

    def save(self) -> bytes | None:
        """Return what should survive a crash, or None if the rule keeps no state."""
        return None

    def restore(self, saved: bytes) -> None:  # noqa: B027
        """Take back what `save` returned."""


@dataclass(frozen=True)
class _TrimmingRule(Rule):
    f: int

    def upper_bound(self, inbox: Inbox, slots: Mask) -> LogProbs:
        return self.fuse(*inbox.take(slots))

    @abstractmethod
    def fuse(self, beliefs: Sequence[LogProbs], sources: Mask) -> LogProbs:
        """Fuse senders × slots × hypotheses into slots × hypotheses.

        Senders come in order of id, and `sources` is senders × slots × source sets. A sender that
        is absent from one slot of the inbox has +inf there, and is in none of its source sets.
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
        order = np.argsort(stacked, axis=0, kind="stable")  # Ties go by id.
        slots = np.arange(stacked.shape[1])[:, np.newaxis]
        sources_so_far = np.cumsum(sources[order, slots], axis=0, dtype=np.int16)
        sources_above = sources_so_far[-1] - sources_so_far
        middle = sources_above.min(axis=-1) > self.f
        middle[: self.f] = False
        kept = np.where(middle, np.take_along_axis(stacked, order, axis=0), ZERO)
        mean: LogProbs = log_sum(kept, axis=0) - np.log(middle.sum(axis=0))
        return mean


RULES: dict[str, Callable[[int], Rule]] = {"min": MinimumRule, "average": AverageRule}
"""The bundled rules, by the value of `inference.rule`. Each is made with f."""


@dataclass(frozen=True)
class Ballot:
    """A ballot is one slot of an agent's inbox, when it holds a quorum."""

    agent: int
    """The agent's id. Its own previous belief is among the beliefs."""
    test: int
    """The slot: 0 if hypotheses are joint, the subject's index if they are factored, and the
    hypothesis's index if they are named."""
    senders: list[int]
    """The senders' ids, in order."""
    beliefs: LogProbs
    """Their beliefs, as natural logarithms: senders × hypotheses."""
    sources: Mask
    """Which senders are in which source sets: senders × source sets."""


class FusionRule(ABC):
    """Subclass this to write a fusion rule of your own.

    Each agent has its own instance, made with f and the scenario's `inference.parameters`.
    """

    def __init__(self, f: int) -> None:
        self.f = f

    @property
    def quorum(self) -> int:
        """The inbox must hold this many of every source set. With 0, it is fused at each step."""
        return 2 * self.f + 1

    @abstractmethod
    def fuse(self, ballot: Ballot) -> ArrayLike:
        """Return the logarithm of an upper bound on the local belief in each hypothesis."""

    def save(self) -> bytes:
        """Return whatever should survive a crash of the daemon."""
        return b""

    def restore(self, saved: bytes) -> None:  # noqa: B027
        """Take back what `save` returned."""


class PluginRuleAdapter(Rule):
    """A rule that gives a user's `FusionRule` one ballot at a time, and checks its result."""

    def __init__(self, rule: FusionRule, agent: int, ids: Sequence[int]) -> None:
        self._rule = rule
        self._agent = agent
        self._ids = np.array(ids)

    @property
    def quorum(self) -> int:
        return self._rule.quorum

    def save(self) -> bytes:
        if not isinstance(saved := self._rule.save(), bytes):
            name = type(self._rule).__name__
            raise TypeError(f"{name}.save must give bytes, not {type(saved).__name__}")
        return saved

    def restore(self, saved: bytes) -> None:
        self._rule.restore(saved)

    def upper_bound(self, inbox: Inbox, slots: Mask) -> LogProbs:
        senders = self._ids[inbox.senders]
        rows, sources = inbox.take(slots)
        beliefs = np.array(rows)
        bounds = []
        for n, test in enumerate(np.flatnonzero(slots).tolist()):
            held = beliefs[:, n, 0] < np.inf
            ids = senders[held].tolist()
            ballot = Ballot(self._agent, test, ids, beliefs[held, n], sources[held, n])
            bounds.append(self._fuse(ballot))
        return np.array(bounds)

    def _fuse(self, ballot: Ballot) -> LogProbs:
        bound = np.asarray(self._rule.fuse(ballot), dtype=np.float64)
        name = type(self._rule).__name__
        if bound.shape != (shape := ballot.beliefs.shape[1:]):
            raise ValueError(f"{name}.fuse must give an array of shape {shape}, not {bound.shape}")
        if np.isnan(bound).any():
            raise ValueError(f"{name}.fuse gave NaN; a belief of zero is -inf, and a liar sends it")
        if (bound > _ROUNDING).any():
            raise ValueError(
                f"{name}.fuse gave {bound.max():g}; give logarithms, which are 0 at most"
            )
        return bound
