"""What a verdict rests on: the agent's own readings, or which of its peers' beliefs."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from agentd.inference.beliefs import Logs

_LOG_ODDS_OF_SUPPORT = math.log(99)


class Support(NamedTuple):
    own_readings: bool
    peers: list[int]


def support_for(
    subject: int, status: int, advice: Mapping[int, Logs | None], *, is_sure_alone: bool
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
