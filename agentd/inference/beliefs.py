"""A joint belief laid out as a table: half of the team's statuses name a row, and half a column."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

# MERGED:
# Arithmetic on beliefs. They are logarithms because probabilities underflow within a mission.

LogProbs = NDArray[np.float64]
Mask = NDArray[np.bool_]

ZERO = -np.inf

_LOWEST = np.finfo(np.float64).min
NEGLIGIBLE = -700.0  # beside 1 in any sum. Lower down, `exp` underflows, and takes a slow path


def log_sum(logs: LogProbs, axis: int = -1) -> LogProbs:
    """The logarithm of the sum of the probabilities along an axis."""
    top = np.maximum.reduce(logs, axis, keepdims=True)
    shifted = logs - np.maximum(top, _LOWEST)  # since zero over zero is NaN
    total: LogProbs = np.log(np.add.reduce(exp_for_sum(shifted), axis)) + top.squeeze(axis)
    return total


def normalised(weights: LogProbs, fallback: LogProbs) -> tuple[LogProbs, int]:
    """Each row scaled to sum to 1, and how many rows were all zero and took the fallback's."""
    top = _of_each_row(np.maximum, weights)
    if empty := int(np.count_nonzero(top == ZERO)):
        weights = np.where(top == ZERO, fallback, weights)
        top = _of_each_row(np.maximum, weights)
    # Shifting first matters: beside a top of -1e300, the logarithm of the sum would round away.
    shifted = weights - top
    shifted -= np.log(_of_each_row(np.add, exp_for_sum(shifted)))
    return shifted, empty


def bayes(belief: LogProbs, likelihoods: LogProbs) -> tuple[LogProbs, int]:
    """The posterior of each row, and how many rows ignored a reading that ruled out everything."""
    return normalised(belief + likelihoods, fallback=belief)


def drop_impossible(belief: LogProbs, likelihoods: LogProbs) -> LogProbs:
    """The likelihoods, with no evidence in the rows that `bayes` would ignore."""
    return np.where((belief + likelihoods == ZERO).all(axis=-1, keepdims=True), 0.0, likelihoods)


def kth_smallest(rows: Sequence[LogProbs], dropped: int) -> LogProbs:
    """In each column, the lowest value once that many have been dropped.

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
    """Of logarithms whose highest is near 0, with those that are negligible raised a little."""
    terms: LogProbs = np.maximum(shifted, NEGLIGIBLE)
    return np.exp(terms, out=terms)


def _of_each_row(combine: np.ufunc, values: LogProbs) -> LogProbs:
    """As a column. numpy reduces many rows of two far more slowly than it combines two columns."""
    if values.shape[-1] == 2:
        column: LogProbs = combine(values[..., :1], values[..., 1:])
    else:
        column = combine.reduce(values, axis=-1, keepdims=True)
    return column


# MERGED:
# A joint belief laid out as a table: half of the team's statuses name a row, and half a column.
#
# Going by way of the table's two margins takes a few calls of numpy. Going agent by agent takes
# dozens.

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

    def product(self, statuses: LogProbs) -> LogProbs:
        rows, columns = (np.add.reduce(statuses.take(places)) for places in self._factors)
        product: LogProbs = np.add.outer(rows, columns)
        return product

    def marginals(self, belief: LogProbs) -> LogProbs:
        table = belief.reshape(self._shape)
        margins = np.concatenate([log_sum(table, axis=1), log_sum(table, axis=0), [ZERO]])
        return log_sum(margins.take(self._terms), axis=0)

    def quick_marginals(self, belief: LogProbs) -> LogProbs:
        """Summed as probabilities, so that those below `QUICK_FLOOR` are given as zero."""
        table = exp_for_sum(belief).reshape(self._shape)
        margins = np.concatenate([np.add.reduce(table, 1), np.add.reduce(table, 0), [0.0]])
        marginals: LogProbs = np.log(np.add.reduce(margins.take(self._terms)))
        marginals[marginals < QUICK_FLOOR] = ZERO
        return marginals


def _bits(agents: range) -> NDArray[np.int64]:
    """Agents × all the ways that they could be, with the first as the highest bit."""
    return np.arange(1 << len(agents)) >> np.arange(len(agents))[::-1, np.newaxis] & 1
