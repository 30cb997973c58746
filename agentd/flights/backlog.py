"""The reports that the emulator has not recorded yet, and would need again if it restarted."""

from collections import deque
from collections.abc import Iterator

from msgspec.structs import replace

from agentd.daemon import Closed
from agentd.inference.verdicts import Verdict
from agentd.report import FlightStatus, Grounds, Report

_BUDGET_BYTES = 32 * 2**20
_BELIEFS_A_REPORT = 4  # at most: local, actual, evidence and suspicion
_REPORT_BYTES = 4096  # beside those


class Backlog:
    def __init__(self, belief_bytes: int) -> None:
        self._most = _BUDGET_BYTES // (_BELIEFS_A_REPORT * belief_bytes + _REPORT_BYTES)
        self._steps: deque[Closed] = deque()
        self._verdicts: dict[int, Verdict] = {}  # as they stood before the oldest
        self._grounds: dict[int, Grounds] = {}
        self._flight_status: dict[int, FlightStatus] = {}

    def __iter__(self) -> Iterator[Closed]:
        return iter(self._steps)

    def add(self, closed: Closed) -> None:
        self._steps.append(closed)
        if len(self._steps) > self._most:
            self._forget_oldest()

    def forget_through(self, step: int) -> None:
        while self._steps and self._steps[0].report.step <= step:
            self._forget_oldest()

    def restated(self, oldest: Report) -> Report:
        """With the verdicts of the reports that are forgotten, in case some were never recorded."""
        return replace(
            oldest,
            verdicts=self._verdicts | oldest.verdicts,
            grounds=self._grounds | oldest.grounds,
            flight_status=self._flight_status | oldest.flight_status,
        )

    def _forget_oldest(self) -> None:
        report = self._steps.popleft().report
        self._verdicts |= report.verdicts
        self._grounds |= report.grounds
        self._flight_status |= report.flight_status
