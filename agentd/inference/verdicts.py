"""Verdicts, and how they follow from a belief's marginals.

A subject has one of two statuses: an agent is compromised or good, and a hypothesis is true or
false. A verdict holds only while the marginal of the other status is at most a threshold ε, so it
can be withdrawn. Arrays hold a verdict as a code, which is the column of the status it affirms.
"""

from enum import StrEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from agentd.inference.beliefs import LogProbs

POSITIVE_CODE, NEGATIVE_CODE, UNDECIDED_CODE = range(3)


class Verdict(StrEnum):
    """This is what an agent has concluded of another agent, or of a named hypothesis."""

    UNDECIDED = "undecided"
    ACCUSED = "accused"
    CLEARED = "cleared"
    CONFIRMED = "confirmed"
    RULED_OUT = "ruled_out"

    @property
    def code(self) -> int:
        """This is its index in a `VerdictLabels`."""
        return _CODES[self]

    @property
    def sign(self) -> int:
        """This is +1 for accused or confirmed, -1 for cleared or ruled out, and 0 if undecided."""
        return (1, -1, 0)[_CODES[self]]

    @property
    def symbol(self) -> str:
        """This is "!", "-" or "?", which stand for the three signs in a row of verdicts."""
        return "!-?"[_CODES[self]]


class VerdictLabels(NamedTuple):
    """These are the verdicts on one kind of subject, in the order of their codes."""

    positive: Verdict
    negative: Verdict
    undecided: Verdict = Verdict.UNDECIDED


ON_AGENTS = VerdictLabels(Verdict.ACCUSED, Verdict.CLEARED)
ON_HYPOTHESES = VerdictLabels(Verdict.CONFIRMED, Verdict.RULED_OUT)

_CODES = {
    verdict: code for labels in (ON_AGENTS, ON_HYPOTHESES) for code, verdict in enumerate(labels)
}


def verdict_codes(marginals: LogProbs, log_threshold: float) -> NDArray[np.int64]:
    """Return the code of the verdict on each subject, from marginals of shape subjects × 2."""
    is_ruled_out = marginals <= log_threshold
    # The negative code is one below the undecided. Subtracting is quicker than a second `where`.
    otherwise = UNDECIDED_CODE - is_ruled_out[:, POSITIVE_CODE]
    return np.where(is_ruled_out[:, NEGATIVE_CODE], POSITIVE_CODE, otherwise)


def judge(
    marginals: LogProbs, log_threshold: float, labels: VerdictLabels = ON_AGENTS
) -> list[Verdict]:
    """Return the verdict on each subject, from marginals of shape subjects × 2."""
    return [labels[code] for code in verdict_codes(marginals, log_threshold).tolist()]
