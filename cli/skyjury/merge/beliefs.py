"""What can be worked out from the little that an entry keeps of its beliefs."""

import math
from collections.abc import Collection

import numpy as np

from agentd.flight_log import Entry
from agentd.inference.verdicts import Verdict, judge
from agentd.mission.model import Mission

_FINEST_DOUBT = 1e-12  # nearer to 1 than this, a suspicion is mostly rounding


def belief_in(truth: Collection[int], entry: Entry, mission: Mission) -> float:
    """Exact if the entry lists the truth, and otherwise an even share of what is left."""
    (place,) = mission.hypotheses.indices({mission.index[agent] for agent in truth})
    if place in (listed := dict(entry.likeliest)):
        return listed[place]
    return max(0.0, 1 - sum(listed.values())) / (mission.hypotheses.shape[1] - len(listed))


def local_belief_in(truth: Collection[int], entry: Entry, mission: Mission) -> float:
    pairs = zip(mission.ids, entry.local_suspicion, strict=True)
    return math.prod(suspicion if agent in truth else 1 - suspicion for agent, suspicion in pairs)


def implied_verdicts(entry: Entry, mission: Mission) -> dict[int, Verdict]:
    """A verdict follows from the suspicion, so the next line makes good one that was lost.

    Left out are those that the entry's rounding leaves open.
    """
    settings, suspicion = mission.spec.inference, np.array(entry.suspicion)
    threshold = mission.hypotheses.log_threshold(
        settings.prior_compromised, settings.false_verdict_rate
    )
    with np.errstate(divide="ignore"):
        verdicts = judge(np.log([suspicion, 1 - suspicion]).T, threshold)
    sure = (1 - suspicion > _FINEST_DOUBT) | (threshold > math.log(_FINEST_DOUBT))
    return {j: verdict for j, verdict, ok in zip(mission.ids, verdicts, sure, strict=True) if ok}
