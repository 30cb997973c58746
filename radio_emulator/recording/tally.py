"""Adding up what an agent tells of each step, whether in a report or in its flight log."""

from msgspec import UNSET

from agentd.field.flight_log import Entry
from agentd.inference.verdicts import Verdict
from agentd.mission.spec import MissionSpec
from agentd.report import FlightStatus, Grounds, Report
from agentd.wire.rejections import Reason
from radio_emulator.recording.formats import AgentSummary, Record


def blank_summary(agent: int) -> AgentSummary:
    return AgentSummary(id=agent, rejected={reason.value: 0 for reason in Reason})


def state_verdicts(summary: AgentSummary, verdicts: "Verdicts", spec: MissionSpec) -> None:
    """As the agent ended."""
    held = verdicts.recorded

    def subjects(verdict: Verdict) -> list[int]:
        return sorted(subject for subject in held if held[subject] == verdict)

    summary.accused, summary.cleared = subjects(Verdict.ACCUSED), subjects(Verdict.CLEARED)
    if spec.has_flights:
        summary.flight_status = dict(sorted(verdicts.flight_status.items()))
        summary.reasons = {j: verdicts.reasons[j] for j in summary.accused if j in verdicts.reasons}
    if spec.problem:
        summary.confirmed = [spec.problem.hypotheses[n] for n in subjects(Verdict.CONFIRMED)]
        summary.ruled_out = [spec.problem.hypotheses[n] for n in subjects(Verdict.RULED_OUT)]


def count_record(summary: AgentSummary, record: Record) -> None:
    summary.case_one_updates += record.case_one
    summary.missed_readings += record.observation is None


def count_report(summary: AgentSummary, report: Report | Entry, late: bool) -> None:
    """What the trace does not keep."""
    summary.late_steps += late
    summary.impossible_readings += report.impossible_readings
    summary.collapsed_beliefs += report.collapsed
    for reason, count in report.rejected.items():
        summary.rejected[reason] = summary.rejected.get(reason, 0) + count


class Verdicts:
    """One agent's verdicts and flight statuses.

    After a gap it states them all, and the trace takes only what has changed.
    """

    def __init__(self) -> None:
        self.recorded: dict[int, Verdict] = {}
        self.flight_status: dict[int, FlightStatus] = {}
        self.reasons: dict[int, str] = {}
        self._stated: dict[int, Verdict] = {}
        self._stated_statuses: dict[int, FlightStatus] = {}
        self._grounds: dict[int, Grounds] = {}

    def note(self, report: Report | Entry) -> None:
        """Take a report that gets no record. Its changes go into the next one."""
        self._stated |= report.verdicts
        self._grounds |= report.grounds
        self._stated_statuses |= report.flight_status

    def take_in(self, record: Record) -> None:
        """Take the changes in a record that is in the trace."""
        self.recorded |= record.verdicts
        self.flight_status |= record.flight_status or {}
        self.reasons |= {j: why.reason for j, why in (record.grounds or {}).items() if why.reason}

    def fill_in(self, record: Record, report: Report | Entry) -> None:
        """Give the record of this report what has changed since the agent's last."""
        if not (report.verdicts or report.flight_status or self._stated or self._stated_statuses):
            return  # as at most steps
        self.note(report)
        record.verdicts = {
            subject: verdict
            for subject, verdict in sorted(self._stated.items())
            if verdict != self.recorded.get(subject, Verdict.UNDECIDED)
        }
        grounds = {
            subject: self._grounds[subject]
            for subject, verdict in record.verdicts.items()
            if verdict != Verdict.UNDECIDED and subject in self._grounds
        }
        record.grounds = grounds or UNSET
        if self._stated_statuses:
            record.flight_status = dict(
                sorted(self._stated_statuses.items() - self.flight_status.items())
            )
        self.take_in(record)
        self._stated, self._grounds, self._stated_statuses = {}, {}, {}
