"""What can be worked out from the little that an entry keeps of its beliefs."""

import math
from collections.abc import Collection

import numpy as np

from agentd.field.flight_log import Entry
from agentd.inference.hypotheses import GOOD
from agentd.inference.verdicts import Verdict, judge
from agentd.mission.model import Mission

_FINEST_DOUBT = 1e-12  # nearer to 1 than this, a suspicion is mostly rounding


def belief_in(truth: Collection[int], entry: Entry, mission: Mission) -> float | None:
    """If joint: exact if the entry lists the truth, and otherwise an even share of what is left."""
    if mission.spec.inference.hypotheses != "joint":
        return _belief_by(entry.suspicion, truth, mission)
    (place,) = mission.problem.places(truth)
    if place in (listed := dict(entry.likeliest)):
        return listed[place]
    return max(0.0, 1 - sum(listed.values())) / (mission.hypotheses.shape[1] - len(listed))


def local_belief_in(truth: Collection[int], entry: Entry, mission: Mission) -> float | None:
    return _belief_by(entry.local_suspicion, truth, mission)


def _belief_by(suspicions: list[float], truth: Collection[int], mission: Mission) -> float | None:
    if mission.spec.inference.hypotheses == "open":
        return None
    if mission.spec.problem:
        return sum(suspicions[hypothesis] for hypothesis in truth)
    pairs = zip(mission.ids, suspicions, strict=True)
    return math.prod(suspicion if agent in truth else 1 - suspicion for agent, suspicion in pairs)


def implied_verdicts(entry: Entry, mission: Mission) -> dict[int, Verdict]:
    """A verdict follows from the suspicion, so the next line makes good one that was lost.

    Left out are those that the entry's rounding leaves open.
    """
    suspicion, threshold = np.array(entry.suspicion), mission.problem.log_threshold
    with np.errstate(divide="ignore"):
        statuses = np.log([suspicion, 1 - suspicion]).T
    if mission.spec.inference.hypotheses == "open":
        statuses = mission.hypotheses.statuses_in(statuses[:, GOOD])
    verdicts = judge(statuses, threshold, mission.hypotheses.wording)
    sure = (1 - suspicion > _FINEST_DOUBT) | (threshold > math.log(_FINEST_DOUBT))
    return {
        j: Verdict.UNDECIDED if j in entry.excused else verdict
        for j, verdict, ok in zip(mission.subjects, verdicts, sure, strict=True)
        if ok or j in entry.excused
    }
