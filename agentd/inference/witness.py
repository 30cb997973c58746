"""The witness rule: evidence spreads hop by hop, wherever f + 1 senders vouch for it.

    E(θ) = min(E(θ), the local belief in θ, the (f + 1)-th lowest that the senders have ever given)

Among any f + 1 senders one is good, so E is never below what some good agent's readings support.
It needs no source sets, and since E only falls, a repeated or late message changes nothing.
"""

import numpy as np
from numpy.typing import NDArray

from agentd.inference.algorithms import Algorithm, Update
from agentd.inference.beliefs import Logs
from agentd.inference.grounds import Support
from agentd.inference.hypotheses import Hypotheses, Places

_NOBODY = -1

_Names = NDArray[np.int16]


class Witness(Algorithm):
    def __init__(self, evidence: Logs, f: int, hypotheses: Hypotheses) -> None:
        self._evidence, self._hypotheses = evidence, hypotheses
        self._heard: dict[int, Logs] = {}  # since the last update
        # For each hypothesis, the f + 1 lowest values from distinct senders, and who gave them.
        slots = evidence.size, min(f + 1, hypotheses.team_size)
        self._lowest = np.full(slots, np.inf)
        self._senders = np.full(slots, _NOBODY, dtype=np.int16)
        self._vouched: Logs = self._lowest[:, -1]  # a view: they stand in rising order

    def hear(self, sender: int, belief: Logs) -> None:
        earlier = self._heard.get(sender)
        self._heard[sender] = belief if earlier is None else np.minimum(earlier, belief)

    def update(self, local_belief: Logs) -> Update:
        if self._heard:
            self._take_in(sorted(self._heard))
            self._heard.clear()
        vouched = self._vouched.reshape(local_belief.shape)
        self._evidence = np.minimum(np.minimum(self._evidence, local_belief), vouched)
        actual_belief, collapsed = self._hypotheses.normalised(self._evidence, local_belief)
        return Update(actual_belief, collapsed=collapsed, evidence=self._evidence)

    def support_against(self, places: Places, *, is_sure_alone: bool) -> Support:
        """Whose word the evidence against those hypotheses is."""
        on_their_word = self._vouched[places] <= self._evidence.ravel()[places]
        witnesses = set(self._senders[places][on_their_word].ravel().tolist())
        return Support(is_sure_alone or not on_their_word.all(), sorted(witnesses))

    def _take_in(self, senders: list[int]) -> None:
        """Only what is below the evidence can ever matter, and most of what is said is not."""
        said = np.concatenate([self._heard[s] for s in senders]).reshape(len(senders), -1)
        evidence = self._evidence.ravel()
        news = (np.minimum.reduce(said) < evidence).nonzero()[0]
        if not len(news):
            return
        said = said.T[news]
        said[said >= evidence[news, np.newaxis]] = np.inf
        values = np.concatenate([self._lowest[news], said], axis=1)
        names = np.empty(values.shape, dtype=np.int16)
        slots = self._lowest.shape[1]
        names[:, :slots], names[:, slots:] = self._senders[news], senders
        self._lowest[news], self._senders[news] = _lowest_of_distinct(values, names, slots)


def _lowest_of_distinct(values: Logs, names: _Names, count: int) -> tuple[Logs, _Names]:
    """In each row, that many values with no name twice, lowest first. It spoils `values`."""
    starts = np.arange(0, values.size, values.shape[1])
    lowest, theirs = np.empty((len(values), count)), np.empty((len(values), count), np.int16)
    for rank in range(count):
        places = starts + values.argmin(axis=1)
        lowest[:, rank], theirs[:, rank] = values.take(places), names.take(places)
        if rank + 1 < count:
            np.putmask(values, names == theirs[:, rank, np.newaxis], np.inf)
    return lowest, theirs
