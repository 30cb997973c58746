"""The beliefs that an agent has heard and not yet used."""

from collections.abc import Sequence

import numpy as np

from agentd.inference.beliefs import Logs, Mask


class Inbox:
    """The latest belief of each sender, in equal shares that are each emptied on their own.

    A share is a test or, in the paper's general model, a single hypothesis.
    """

    def __init__(self, sources: Mask) -> None:
        """`sources` is agents × shares × source sets."""
        self._sources, self.shares = sources, sources.shape[1]
        self._latest: dict[int, Logs] = {}
        self._unused: dict[int, Mask] = {}  # the shares that are left of those taken in part

    @property
    def senders(self) -> list[int]:
        return sorted(self._latest)

    def put(self, sender: int, belief: Logs) -> None:
        self._latest[sender] = belief
        self._unused.pop(sender, None)

    def besides(self, agent: int) -> dict[int, Logs]:
        return {sender: belief for sender, belief in self._latest.items() if sender != agent}

    def has_quorum(self, quorum: int) -> Mask:
        """Which shares hold that many members of each of their source sets."""
        quorate: Mask = self._held_sources().sum(axis=0).min(axis=-1) >= quorum
        return quorate

    def take(self, shares: Mask) -> tuple[Sequence[Logs], Mask]:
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
