"""Arithmetic on beliefs. They are logarithms because probabilities underflow within a mission."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

Logs = NDArray[np.float64]
Mask = NDArray[np.bool_]

ZERO = -np.inf

_LOWEST = np.finfo(np.float64).min
NEGLIGIBLE = -700.0  # beside 1 in any sum. Lower down, `exp` underflows, and takes a slow path


def log_sum(logs: Logs, axis: int = -1) -> Logs:
    """The logarithm of the sum of the probabilities along an axis."""
    top = np.maximum.reduce(logs, axis, keepdims=True)
    shifted = logs - np.maximum(top, _LOWEST)  # since zero over zero is NaN
    total: Logs = np.log(np.add.reduce(exp_for_sum(shifted), axis)) + top.squeeze(axis)
    return total


def normalised(weights: Logs, fallback: Logs) -> tuple[Logs, int]:
    """Each row scaled to sum to 1, and how many rows were all zero and took the fallback's."""
    top = _of_each_row(np.maximum, weights)
    if empty := int(np.count_nonzero(top == ZERO)):
        weights = np.where(top == ZERO, fallback, weights)
        top = _of_each_row(np.maximum, weights)
    # Shifting first matters: beside a top of -1e300, the logarithm of the sum would round away.
    shifted = weights - top
    shifted -= np.log(_of_each_row(np.add, exp_for_sum(shifted)))
    return shifted, empty


def bayes(belief: Logs, likelihoods: Logs) -> tuple[Logs, int]:
    """The posterior of each row, and how many rows ignored a reading that ruled out everything."""
    return normalised(belief + likelihoods, fallback=belief)


def credible(belief: Logs, likelihoods: Logs) -> Logs:
    """The likelihoods, with no evidence in the rows that `bayes` would ignore."""
    return np.where((belief + likelihoods == ZERO).all(axis=-1, keepdims=True), 0.0, likelihoods)


def lowest_after(rows: Sequence[Logs], dropped: int) -> Logs:
    """In each column, the lowest value once that many have been dropped.

    `np.partition` goes column by column. Where columns are many and few are dropped, it is quicker
    to insert whole rows, one after another, among the lowest so far.
    """
    if rows[0].size < 100 * (dropped + 1) or dropped > 6:
        return np.asarray(np.partition(rows, dropped, axis=0)[dropped])
    lows: list[Logs] = []
    for row in rows:
        for rank, low in enumerate(lows):
            lows[rank] = np.minimum(low, row)
            if rank < dropped:
                row = np.maximum(low, row)
        if len(lows) <= dropped:
            lows.append(row)
    return lows[dropped]


def exp_for_sum(shifted: Logs) -> Logs:
    """Of logarithms whose highest is near 0, with those that are negligible raised a little."""
    terms: Logs = np.maximum(shifted, NEGLIGIBLE)
    return np.exp(terms, out=terms)


def _of_each_row(combine: np.ufunc, values: Logs) -> Logs:
    """As a column. numpy reduces many rows of two far more slowly than it combines two columns."""
    if values.shape[-1] == 2:
        column: Logs = combine(values[..., :1], values[..., 1:])
    else:
        column = combine.reduce(values, axis=-1, keepdims=True)
    return column
