"""Medians and paired differences, in which a run that never settled is later than any that did.

Settling steps are skewed, full of ties, and cut off at the mission's end. So the intervals come
from order statistics, which assume nothing of the distribution.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

NEVER = math.inf
CONFIDENCE = 0.95


class Median(NamedTuple):
    value: float
    interval: tuple[float, float] | None
    """None if there are too few values for one, which is fewer than six."""


class Paired(NamedTuple):
    """Of second − first. A pair that is infinite on both sides is a tie."""

    difference: Median
    lower: int
    equal: int
    higher: int
    both_never: int

    @property
    def p_value(self) -> float:
        """Of the two-sided sign test, which leaves ties out."""
        flips = self.lower + self.higher
        return min(1.0, 2 * _binomial_tails(flips)[min(self.lower, self.higher)])


def or_never(step: int | None) -> float:
    return NEVER if step is None else step


def median(values: Iterable[float]) -> Median:
    ordered = sorted(values)
    low, high = ordered[(len(ordered) - 1) // 2], ordered[len(ordered) // 2]
    outside = sum(tail <= (1 - CONFIDENCE) / 2 for tail in _binomial_tails(len(ordered)))
    return Median(
        0.0 if low == -high else (low + high) / 2,
        (ordered[outside - 1], ordered[-outside]) if outside else None,
    )


def paired(pairs: Sequence[tuple[float, float]]) -> Paired:
    differences = [0.0 if first == second else second - first for first, second in pairs]
    return Paired(
        median(differences),
        lower=sum(difference < 0 for difference in differences),
        equal=differences.count(0),
        higher=sum(difference > 0 for difference in differences),
        both_never=pairs.count((NEVER, NEVER)),
    )


def _binomial_tails(flips: int) -> list[float]:
    """The chance of at most 0, 1, 2… heads, up to half of that many fair flips."""
    log_chance, total, tails = -flips * math.log(2), 0.0, []
    for heads in range(flips // 2 + 1):
        tails.append(total := total + math.exp(log_chance))
        log_chance += math.log(max(1, flips - heads) / (heads + 1))
    return tails
