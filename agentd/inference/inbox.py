"""The beliefs that an agent has heard and not yet used."""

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
        self._held: dict[int, Mask] = {}  # which shares of it are still unused

    @property
    def senders(self) -> list[int]:
        return sorted(self._latest)

    def put(self, sender: int, belief: Logs) -> None:
        self._latest[sender] = belief
        self._held[sender] = np.ones(self.shares, dtype=np.bool_)

    def besides(self, agent: int) -> dict[int, Logs]:
        return {sender: belief for sender, belief in self._latest.items() if sender != agent}

    def has_quorum(self, quorum: int) -> Mask:
        """Which shares hold that many members of each of their source sets."""
        heard = (self._sources[self.senders] & self._unused()[:, :, np.newaxis]).sum(axis=0)
        quorate: Mask = heard.min(axis=-1) >= quorum
        return quorate

    def take(self, shares: Mask) -> tuple[Logs, Mask]:
        """Empty those shares, and return them as the arguments of `fuse`."""
        senders, unused = self.senders, self._unused()
        beliefs = np.stack([self._latest[s].reshape(self.shares, -1)[shares] for s in senders])
        beliefs[~unused[:, shares]] = np.inf
        sources = self._sources[senders][:, shares] & unused[:, shares, np.newaxis]
        self._held = {
            s: left for s, left in zip(senders, unused & ~shares, strict=True) if left.any()
        }
        self._latest = {sender: self._latest[sender] for sender in self._held}
        return beliefs, sources

    def clear(self) -> None:
        self._held.clear()
        self._latest.clear()

    def _unused(self) -> Mask:
        """Senders × shares."""
        rows = [self._held[sender] for sender in self.senders]
        return np.array(rows, dtype=np.bool_).reshape(-1, self.shares)
