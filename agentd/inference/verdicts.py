"""From beliefs to decisions."""

from enum import StrEnum

from agentd.inference.beliefs import Logs


class Verdict(StrEnum):
    UNDECIDED = "undecided"
    ACCUSED = "accused"
    CLEARED = "cleared"


def judge(statuses: Logs, log_threshold: float) -> list[Verdict]:
    """A verdict on each agent. It holds only while its opposite is at or below the threshold."""
    return [_verdict(compromised, good, log_threshold) for compromised, good in statuses.tolist()]


def _verdict(compromised: float, good: float, log_threshold: float) -> Verdict:
    if good <= log_threshold:
        return Verdict.ACCUSED
    if compromised <= log_threshold:
        return Verdict.CLEARED
    return Verdict.UNDECIDED
