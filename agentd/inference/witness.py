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

_NOBODY = np.int16(2**15 - 1)  # all ones, and after every sender

_Names = NDArray[np.int16]


class Witness(Algorithm):
    def __init__(self, evidence: Logs, f: int, hypotheses: Hypotheses) -> None:
        self._evidence, self._hypotheses = evidence, hypotheses
        self._heard: dict[int, Logs] = {}  # since the last update
        # For each hypothesis, the f + 1 lowest values from distinct senders, and who gave them.
        slots = min(f + 1, hypotheses.team_size), evidence.size
        self._lowest = np.full(slots, np.inf)
        self._senders = np.full(slots, _NOBODY, dtype=np.int16)
        self._vouched: Logs = self._lowest[-1]  # a view: they stand in rising order

    def hear(self, sender: int, belief: Logs) -> None:
        earlier = self._heard.get(sender)
        self._heard[sender] = belief if earlier is None else np.minimum(earlier, belief)

    def update(self, local_belief: Logs) -> Update:
        if self._heard:
            self._take_in(self._heard)
            self._heard.clear()
        vouched = self._vouched.reshape(local_belief.shape)
        self._evidence = np.minimum(np.minimum(self._evidence, local_belief), vouched)
        actual_belief, collapsed = self._hypotheses.normalised(self._evidence, local_belief)
        return Update(actual_belief, collapsed=collapsed, evidence=self._evidence)

    def support_against(self, places: Places, *, is_sure_alone: bool) -> Support:
        """Whose word the evidence against those hypotheses is."""
        on_their_word = self._vouched.take(places) <= self._evidence.take(places)
        witnesses = self._senders.take(places, axis=1).compress(on_their_word, axis=1)
        is_own_word = witnesses.shape[1] < len(places)
        return Support(is_sure_alone or is_own_word, sorted(set(witnesses.ravel().tolist())))

    def _take_in(self, heard: dict[int, Logs]) -> None:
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


def _lowest_of_each_column(values: Logs, names: _Names) -> tuple[Logs, _Names]:
    """And the first name that has it. `argmin` would go column by column, and take far longer."""
    lowest = np.minimum.reduce(values)
    return lowest, np.minimum.reduce(names | (values != lowest) * _NOBODY)
