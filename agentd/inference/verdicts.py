"""What a verdict rests on: the agent's own readings, or which of its peers' beliefs."""

import math
from collections.abc import Mapping
from enum import StrEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from agentd.inference.beliefs import LogProbs

# MERGED:
# From beliefs to decisions.


class Verdict(StrEnum):
    UNDECIDED = "undecided"
    ACCUSED = "accused"
    CLEARED = "cleared"
    CONFIRMED = "confirmed"
    RULED_OUT = "ruled_out"

    @property
    def sign(self) -> int:
        """This is +1 for accused or confirmed, -1 for cleared or ruled out, and 0 if undecided."""
        return _SIGNS[self]

    @property
    def symbol(self) -> str:
        """This is "!", "-" or "?", which stand for the three signs in a row of verdicts."""
        return _SYMBOLS[self.sign]


_SIGNS = {
    Verdict.ACCUSED: 1,
    Verdict.CONFIRMED: 1,
    Verdict.CLEARED: -1,
    Verdict.RULED_OUT: -1,
    Verdict.UNDECIDED: 0,
}
_SYMBOLS = {1: "!", -1: "-", 0: "?"}


class VerdictLabels(NamedTuple):
    """The verdicts on one kind of subject. The first two stand in the order of its statuses."""

    upheld: Verdict
    dismissed: Verdict
    undecided: Verdict = Verdict.UNDECIDED


ON_AGENTS = VerdictLabels(Verdict.ACCUSED, Verdict.CLEARED)
ON_HYPOTHESES = VerdictLabels(Verdict.CONFIRMED, Verdict.RULED_OUT)


def decide(statuses: LogProbs, log_threshold: float) -> NDArray[np.int64]:
    """Each verdict's place in a `VerdictLabels`. It holds only while its opposite is at most ε."""
    is_denied = statuses <= log_threshold
    return np.where(is_denied[:, 1], 0, 2 - is_denied[:, 0])


def judge(
    statuses: LogProbs, log_threshold: float, wording: VerdictLabels = ON_AGENTS
) -> list[Verdict]:
    return [wording[place] for place in decide(statuses, log_threshold).tolist()]


# MERGED:
# What a verdict rests on: the agent's own readings, or which of its peers' beliefs.

_LOG_ODDS_OF_SUPPORT = math.log(99)


class Support(NamedTuple):
    own_readings: bool
    peers: list[int]


def support_for(
    subject: int, status: int, advice: Mapping[int, LogProbs | None], *, is_sure_alone: bool
) -> Support:
    """Of the verdict that a subject has that status.

    `advice` has the statuses that each peer gave in the last update that used peers, or None where
    they have been forgotten. If nobody is sure by itself, the verdict rests on all of them.
    """
    sure = [
        peer
        for peer, statuses in advice.items()
        if statuses is not None
        and statuses[subject, status] > statuses[subject, 1 - status] + _LOG_ODDS_OF_SUPPORT
    ]
    if is_sure_alone or sure:
        return Support(is_sure_alone, sorted(sure))
    return Support(own_readings=True, peers=sorted(advice))
