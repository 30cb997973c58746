"""From beliefs to decisions."""

from enum import StrEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from agentd.inference.beliefs import Logs


class Verdict(StrEnum):
    UNDECIDED = "undecided"
    ACCUSED = "accused"
    CLEARED = "cleared"
    CONFIRMED = "confirmed"
    RULED_OUT = "ruled_out"


class Wording(NamedTuple):
    """The verdicts on one kind of subject. The first two stand in the order of its statuses."""

    upheld: Verdict
    dismissed: Verdict
    undecided: Verdict = Verdict.UNDECIDED


ON_AGENTS = Wording(Verdict.ACCUSED, Verdict.CLEARED)
ON_HYPOTHESES = Wording(Verdict.CONFIRMED, Verdict.RULED_OUT)


def decide(statuses: Logs, log_threshold: float) -> NDArray[np.int64]:
    """Each verdict's place in a `Wording`. It holds only while its opposite is at most ε."""
    is_denied = statuses <= log_threshold
    return np.where(is_denied[:, 1], 0, 2 - is_denied[:, 0])


def judge(statuses: Logs, log_threshold: float, wording: Wording = ON_AGENTS) -> list[Verdict]:
    return [wording[place] for place in decide(statuses, log_threshold).tolist()]
