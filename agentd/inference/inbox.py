"""The beliefs that an agent has heard and not yet used."""

import numpy as np

from agentd.inference.beliefs import Logs, Mask


class Inbox:
    """The latest belief of each sender. Every test empties its share of the inbox on its own."""

    def __init__(self, sources: Mask) -> None:
        """`sources` is agents × tests × source sets."""
        self._sources = sources
        self._held = np.zeros(sources.shape[:2], dtype=np.bool_)
        self._latest: dict[int, Logs] = {}

    def put(self, sender: int, belief: Logs) -> None:
        self._latest[sender] = belief
        self._held[sender] = True

    def besides(self, agent: int) -> dict[int, Logs]:
        return {sender: belief for sender, belief in self._latest.items() if sender != agent}

    def has_quorum(self, quorum: int) -> Mask:
        """Which tests hold that many members of each of their source sets."""
        heard = (self._sources & self._held[:, :, np.newaxis]).sum(axis=0)
        quorate: Mask = heard.min(axis=-1) >= quorum
        return quorate

    def take(self, tests: Mask) -> tuple[Logs, Mask]:
        """Empty those tests' share, and return it as the arguments of `Rule.fuse`."""
        senders = sorted(self._latest)
        held = self._held[senders][:, tests]
        beliefs = np.stack([self._latest[sender][tests] for sender in senders])
        beliefs[~held] = np.inf
        sources = self._sources[senders][:, tests] & held[:, :, np.newaxis]
        self._held[:, tests] = False
        self._latest = {s: self._latest[s] for s in senders if self._held[s].any()}
        return beliefs, sources

    def clear(self) -> None:
        self._held[:] = False
        self._latest.clear()
