"""A joint belief laid out as a table: half of the team's statuses name a row, and half a column.

Going by way of the table's two margins takes a few calls of numpy. Going agent by agent takes
dozens.
"""

import numpy as np
from numpy.typing import NDArray

from agentd.inference.beliefs import NEGLIGIBLE, ZERO, Logs, exp_for_sum, log_sum

QUICK_FLOOR = NEGLIGIBLE + 50
"""Above this, 2^16 negligible terms change no digit of a marginal."""


class JointTable:
    def __init__(self, agents: int) -> None:
        halves = range(agents // 2), range(agents // 2, agents)
        self._shape = rows, columns = 1 << len(halves[0]), 1 << len(halves[1])
        # For each half, agents × its rows or columns: places in the flattened statuses.
        self._factors = [
            2 * np.array(half, np.int64)[:, np.newaxis] + _bits(half) for half in halves
        ]
        # Terms × agents × statuses: places in the two margins, end to end, or -1 for no term.
        self._terms = np.full((columns // 2, agents, 2), -1)
        for half, start in zip(halves, (0, rows), strict=True):
            for agent, bits in zip(half, _bits(half), strict=True):
                places = start + np.argsort(bits, kind="stable").reshape(2, -1).T
                self._terms[: len(places), agent] = places

    def product(self, statuses: Logs) -> Logs:
        rows, columns = (np.add.reduce(statuses.take(places)) for places in self._factors)
        product: Logs = np.add.outer(rows, columns)
        return product

    def marginals(self, belief: Logs) -> Logs:
        table = belief.reshape(self._shape)
        margins = np.concatenate([log_sum(table, axis=1), log_sum(table, axis=0), [ZERO]])
        return log_sum(margins.take(self._terms), axis=0)

    def quick_marginals(self, belief: Logs) -> Logs:
        """Summed as probabilities, so that those below `QUICK_FLOOR` are given as zero."""
        table = exp_for_sum(belief).reshape(self._shape)
        margins = np.concatenate([np.add.reduce(table, 1), np.add.reduce(table, 0), [0.0]])
        marginals: Logs = np.log(np.add.reduce(margins.take(self._terms)))
        marginals[marginals < QUICK_FLOOR] = ZERO
        return marginals


def _bits(agents: range) -> NDArray[np.int64]:
    """Agents × all the ways that they could be, with the first as the highest bit."""
    return np.arange(1 << len(agents)) >> np.arange(len(agents))[::-1, np.newaxis] & 1
