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
    empty = (weights == ZERO).all(axis=-1, keepdims=True)
    weights = np.where(empty, fallback, weights)
    # Shifting first matters: beside a top of -1e300, the logarithm of the sum would round away.
    shifted = weights - weights.max(axis=-1, keepdims=True)
    return shifted - np.log(np.exp(shifted).sum(axis=-1, keepdims=True)), int(empty.sum())


def bayes(belief: Logs, likelihoods: Logs) -> tuple[Logs, int]:
    """The posterior of each row, and how many rows ignored a reading that ruled out everything."""
    return normalised(belief + likelihoods, fallback=belief)


def credible(belief: Logs, likelihoods: Logs) -> Logs:
    """The likelihoods, with no evidence in the rows that `bayes` would ignore."""
    return np.where((belief + likelihoods == ZERO).all(axis=-1, keepdims=True), 0.0, likelihoods)
