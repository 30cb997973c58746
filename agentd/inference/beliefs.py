"""Arithmetic on beliefs.

Beliefs are held as natural logarithms, because probabilities underflow within a mission. These
functions run several times in each agent's step on small arrays, where the cost is in numpy's
calls. So they make few of those, and call ufuncs' `reduce` without going through its wrappers.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

LogProbs = NDArray[np.float64]
Mask = NDArray[np.bool_]

ZERO = -np.inf
"""The logarithm of a probability of zero."""
NEGLIGIBLE = -700.0
"""A term this low is lost beside 1 in any sum. Lower down, `exp` underflows and is slow."""
QUICK_FLOOR = NEGLIGIBLE + 50
"""Above this, 2^16 negligible terms change no digit of a marginal."""

_LOWEST = np.finfo(np.float64).min


def log_sum(logs: LogProbs, axis: int = -1) -> LogProbs:
    """Return the logarithm of the sum of the probabilities along an axis."""
    top = np.maximum.reduce(logs, axis, keepdims=True)
    shifted = logs - np.maximum(top, _LOWEST)  # Zero over zero would be NaN.
    total: LogProbs = np.log(np.add.reduce(exp_for_sum(shifted), axis)) + top.squeeze(axis)
    return total


def normalised(weights: LogProbs, fallback: LogProbs) -> tuple[LogProbs, int]:
    """Return each row scaled to sum to 1, and how many were all zero and took the fallback's."""
    top = _of_each_row(np.maximum, weights)
    if empty := int(np.count_nonzero(top == ZERO)):
        weights = np.where(top == ZERO, fallback, weights)
        top = _of_each_row(np.maximum, weights)
    # Shifting first matters: beside a top of -1e300, the logarithm of the sum would round away.
    shifted = weights - top
    shifted -= np.log(_of_each_row(np.add, exp_for_sum(shifted)))
    return shifted, empty


def bayes(belief: LogProbs, likelihoods: LogProbs) -> tuple[LogProbs, int]:
    """Return each row's posterior, and how many ignored a reading that ruled out everything."""
    return normalised(belief + likelihoods, fallback=belief)


def drop_impossible(belief: LogProbs, likelihoods: LogProbs) -> LogProbs:
    """Return the likelihoods, with no evidence in the rows that `bayes` would ignore."""
    return np.where((belief + likelihoods == ZERO).all(axis=-1, keepdims=True), 0.0, likelihoods)


def kth_smallest(rows: Sequence[LogProbs], dropped: int) -> LogProbs:
    """Return each column's lowest value, once that many lower ones have been dropped.

    `np.partition` goes column by column. Where columns are many and few are dropped, it is quicker
    to insert whole rows, one after another, among the lowest so far.
    """
    if rows[0].size < 100 * (dropped + 1) or dropped > 6:
        return np.asarray(np.partition(rows, dropped, axis=0)[dropped])
    lows: list[LogProbs] = []
    for row in rows:
        for rank, low in enumerate(lows):
            lows[rank] = np.minimum(low, row)
            if rank < dropped:
                row = np.maximum(low, row)
        if len(lows) <= dropped:
            lows.append(row)
    return lows[dropped]


def exp_for_sum(shifted: LogProbs) -> LogProbs:
    """Return the exponentials of logarithms whose highest is near 0, with none below NEGLIGIBLE."""
    terms: LogProbs = np.maximum(shifted, NEGLIGIBLE)
    return np.exp(terms, out=terms)


def _of_each_row(combine: np.ufunc, values: LogProbs) -> LogProbs:
    """Reduce each row, to a column. With rows of two, combining the columns is far quicker."""
    if values.shape[-1] == 2:
        column: LogProbs = combine(values[..., :1], values[..., 1:])
    else:
        column = combine.reduce(values, axis=-1, keepdims=True)
    return column


class JointTable:
    """A converter between a joint belief over the whole team and each agent's marginals.

    It lays the belief out as a table, in which the statuses of half of the team give the row and
    those of the other half give the column. Going by way of the table's two margins takes a few
    calls of numpy, where going agent by agent takes dozens.
    """

    def __init__(self, agents: int) -> None:
        halves = range(agents // 2), range(agents // 2, agents)
        self._shape = rows, columns = 1 << len(halves[0]), 1 << len(halves[1])
        # For each half, these index the flattened marginals: agents × its rows or columns.
        self._factors = [
            2 * np.array(half, np.int64)[:, np.newaxis] + _bits(half) for half in halves
        ]
        # These index the two margins laid end to end: terms × agents × statuses. -1 is no term.
        self._terms = np.full((columns // 2, agents, 2), -1)
        for half, start in zip(halves, (0, rows), strict=True):
            for agent, bits in zip(half, _bits(half), strict=True):
                indices = start + np.argsort(bits, kind="stable").reshape(2, -1).T
                self._terms[: len(indices), agent] = indices

    def product(self, marginals: LogProbs) -> LogProbs:
        """Return the table in which the agents' statuses are independent, with these marginals."""
        rows, columns = (np.add.reduce(marginals.take(indices)) for indices in self._factors)
        product: LogProbs = np.add.outer(rows, columns)
        return product

    def marginals(self, belief: LogProbs) -> LogProbs:
        """Return the belief's marginals: agents × 2."""
        table = belief.reshape(self._shape)
        margins = np.concatenate([log_sum(table, axis=1), log_sum(table, axis=0), [ZERO]])
        return log_sum(margins.take(self._terms), axis=0)

    def quick_marginals(self, belief: LogProbs) -> LogProbs:
        """Return the marginals by summing probabilities. Those below QUICK_FLOOR become zero."""
        table = exp_for_sum(belief).reshape(self._shape)
        margins = np.concatenate([np.add.reduce(table, 1), np.add.reduce(table, 0), [0.0]])
        marginals: LogProbs = np.log(np.add.reduce(margins.take(self._terms)))
        marginals[marginals < QUICK_FLOOR] = ZERO
        return marginals


def _bits(agents: range) -> NDArray[np.int64]:
    """Return agents × all combinations of their statuses, with the first as the highest bit."""
    return np.arange(1 << len(agents)) >> np.arange(len(agents))[::-1, np.newaxis] & 1
