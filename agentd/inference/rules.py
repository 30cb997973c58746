"""How case one fuses an inbox into one value per hypothesis, although f senders may lie."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from agentd.inference.beliefs import ZERO, Logs, Mask, log_sum, lowest_after
from agentd.inference.inbox import Inbox


class Rule(Protocol):
    @property
    def quorum(self) -> int:
        """How many members of every source set the inbox must hold."""

    def cap(self, inbox: Inbox, shares: Mask) -> Logs:
        """Take those shares of the inbox, and fuse each."""


@dataclass(frozen=True)
class _TrimmingRule(ABC):
    f: int

    def cap(self, inbox: Inbox, shares: Mask) -> Logs:
        return self.fuse(*inbox.take(shares))

    @abstractmethod
    def fuse(self, beliefs: Sequence[Logs], sources: Mask) -> Logs:
        """Fuse senders × shares × hypotheses into shares × hypotheses.

        Senders come in order of id, and `sources` is senders × shares × source sets. A sender
        absent from one share of the inbox has +inf there, and is in none of its source sets.
        """


class MinimumRule(_TrimmingRule):
    """Drop the f lowest and take the lowest left, which is no lower than some good agent's."""

    @property
    def quorum(self) -> int:
        return 2 * self.f + 1

    def fuse(self, beliefs: Sequence[Logs], sources: Mask) -> Logs:
        return lowest_after(beliefs, self.f)


class AverageRule(_TrimmingRule):
    """Average what lies above the f lowest and below f + 1 members of every source set."""

    @property
    def quorum(self) -> int:
        return 2 * self.f + 2

    def fuse(self, beliefs: Sequence[Logs], sources: Mask) -> Logs:
        stacked = np.asarray(beliefs)
        order = np.argsort(stacked, axis=0, kind="stable")  # ties go by id
        shares = np.arange(stacked.shape[1])[:, np.newaxis]
        sources_so_far = np.cumsum(sources[order, shares], axis=0, dtype=np.int16)
        sources_above = sources_so_far[-1] - sources_so_far
        middle = sources_above.min(axis=-1) > self.f
        middle[: self.f] = False
        kept = np.where(middle, np.take_along_axis(stacked, order, axis=0), ZERO)
        mean: Logs = log_sum(kept, axis=0) - np.log(middle.sum(axis=0))
        return mean


RULES: dict[str, Callable[[int], Rule]] = {"min": MinimumRule, "average": AverageRule}
