"""What a verdict rests on: the agent's own readings, or which of its peers' beliefs."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from agentd.inference.beliefs import Logs
from agentd.inference.hypotheses import COMPROMISED, GOOD
from agentd.inference.verdicts import Verdict

_LOG_ODDS_OF_SUPPORT = math.log(99)


class Support(NamedTuple):
    own_readings: bool
    peers: list[int]


def support_for(
    verdict: Verdict, alone: Verdict, advice: Mapping[int, Logs | None], subject: int
) -> Support:
    """`alone` is the local belief's own verdict on the subject.

    `advice` has the statuses that each peer gave in the last update that used peers, or None where
    they have been forgotten. If nobody is sure by itself, the verdict rests on all of them.
    """
    held, denied = (COMPROMISED, GOOD) if verdict == Verdict.ACCUSED else (GOOD, COMPROMISED)
    sure = [
        peer
        for peer, statuses in advice.items()
        if statuses is not None
        and statuses[subject, held] > statuses[subject, denied] + _LOG_ODDS_OF_SUPPORT
    ]
    if alone == verdict or sure:
        return Support(alone == verdict, sorted(sure))
    return Support(own_readings=True, peers=sorted(advice))
