"""Arithmetic on beliefs. They are logarithms because probabilities underflow within a mission."""

import numpy as np
from numpy.typing import NDArray

Logs = NDArray[np.float64]
Mask = NDArray[np.bool_]

ZERO = -np.inf


def log_sum(logs: Logs, axis: int = -1) -> Logs:
    """The logarithm of the sum of the probabilities along an axis."""
    top = logs.max(axis=axis, keepdims=True)
    top[top == ZERO] = 0.0
    with np.errstate(divide="ignore"):
        total: Logs = np.log(np.exp(logs - top).sum(axis=axis)) + top.squeeze(axis)
    return total


def normalised(weights: Logs, fallback: Logs) -> tuple[Logs, int]:
    """Each row scaled to sum to 1, and how many rows were all zero and took the fallback's."""
    top = _of_each_row(np.maximum, weights)
    if empty := int(np.count_nonzero(top == ZERO)):
        weights = np.where(top == ZERO, fallback, weights)
        top = _of_each_row(np.maximum, weights)
    # Shifting first matters: beside a top of -1e300, the logarithm of the sum would round away.
    shifted = weights - top
    return shifted - np.log(_of_each_row(np.add, np.exp(shifted))), empty


def bayes(belief: Logs, likelihoods: Logs) -> tuple[Logs, int]:
    """The posterior of each row, and how many rows ignored a reading that ruled out everything."""
    return normalised(belief + likelihoods, fallback=belief)


def credible(belief: Logs, likelihoods: Logs) -> Logs:
    """The likelihoods, with no evidence in the rows that `bayes` would ignore."""
    return np.where((belief + likelihoods == ZERO).all(axis=-1, keepdims=True), 0.0, likelihoods)


def _of_each_row(combine: np.ufunc, values: Logs) -> Logs:
    """As a column. numpy reduces many rows of two far more slowly than it combines two columns."""
    if values.shape[-1] == 2:
        column: Logs = combine(values[..., :1], values[..., 1:])
    else:
        column = combine.reduce(values, axis=-1, keepdims=True)
    return column
