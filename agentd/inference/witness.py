"""The witness rule: evidence spreads hop by hop, wherever f + 1 senders vouch for it.

    E(θ) = min(E(θ), the local belief in θ, the (f + 1)-th lowest that the senders have ever given)

Among any f + 1 senders one is good, so E is never below what some good agent's readings support.
It needs no source sets, and since E only falls, a repeated or late message changes nothing.
"""

import numpy as np

from agentd.inference.algorithms import Algorithm, Update
from agentd.inference.beliefs import Logs
from agentd.inference.grounds import Support
from agentd.inference.hypotheses import Hypotheses, Places

_NOBODY = -1


class Witness(Algorithm):
    def __init__(self, evidence: Logs, f: int, hypotheses: Hypotheses) -> None:
        self._evidence, self._hypotheses = evidence, hypotheses
        # For each hypothesis, the f + 1 lowest values from distinct senders, and who gave them.
        slots = min(f + 1, hypotheses.team_size), evidence.size
        self._lowest = np.full(slots, np.inf)
        self._senders = np.full(slots, _NOBODY, dtype=np.int16)
        self._vouched: Logs = self._lowest.max(axis=0)

    def hear(self, sender: int, belief: Logs) -> None:
        said = belief.ravel()
        news = np.flatnonzero(said < np.minimum(self._vouched, self._evidence.ravel()))
        # A sender's own slot if it has one, and otherwise the highest. Empty slots come last.
        is_own = self._senders[:, news] == sender
        slots = np.where(is_own, np.inf, self._lowest[:, news]).argmax(axis=0)
        self._lowest[slots, news] = np.minimum(self._lowest[slots, news], said[news])
        self._senders[slots, news] = sender
        self._vouched = self._lowest.max(axis=0)

    def update(self, local_belief: Logs) -> Update:
        vouched = self._vouched.reshape(local_belief.shape)
        self._evidence = np.minimum(np.minimum(self._evidence, local_belief), vouched)
        actual_belief, collapsed = self._hypotheses.normalised(self._evidence, local_belief)
        return Update(actual_belief, collapsed=collapsed, evidence=self._evidence)

    def support_against(self, places: Places, *, is_sure_alone: bool) -> Support:
        """Whose word the evidence against those hypotheses is."""
        on_their_word = self._vouched[places] <= self._evidence.ravel()[places]
        witnesses = set(self._senders[:, places][:, on_their_word].ravel().tolist())
        return Support(is_sure_alone or not on_their_word.all(), sorted(witnesses))
