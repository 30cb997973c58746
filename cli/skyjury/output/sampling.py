"""Which steps of a mission to keep, for a curve."""

import numpy as np


def sample_steps(last: int, points: int) -> set[int]:
    """At most about that many, and closest at the start, where beliefs move."""
    if last <= points:
        return set(range(last + 1))
    dense = points // 4
    return {*range(dense), *np.geomspace(dense, last, points - dense).round().astype(int).tolist()}
