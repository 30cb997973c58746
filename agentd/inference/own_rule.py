"""A fusion rule of a researcher's own, and how SDHT and ADHT come to call it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from agentd.inference.beliefs import Logs, Mask
from agentd.inference.inbox import Inbox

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
    beliefs: Logs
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


class OneBallotAtATime:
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

    def cap(self, inbox: Inbox, shares: Mask) -> Logs:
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

    def _fuse(self, ballot: Ballot) -> Logs:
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
