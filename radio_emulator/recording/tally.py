"""Adding up what an agent tells of each step, whether in a report or in its flight log."""

from collections.abc import Mapping

from agentd.field.flight_log import Entry
from agentd.inference.verdicts import Verdict
from agentd.mission.spec import MissionSpec
from agentd.report import Grounds, Report
from agentd.wire.rejections import Reason
from radio_emulator.recording.formats import AgentSummary, Record


def blank_summary(agent: int) -> AgentSummary:
    return AgentSummary(id=agent, rejected={reason.value: 0 for reason in Reason})


def state_verdicts(summary: AgentSummary, held: Mapping[int, Verdict], spec: MissionSpec) -> None:
    """As the agent ended."""

    def subjects(verdict: Verdict) -> list[int]:
        return sorted(subject for subject in held if held[subject] == verdict)

    summary.accused, summary.cleared = subjects(Verdict.ACCUSED), subjects(Verdict.CLEARED)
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
    """One agent's. After a gap it states them all, and the trace takes only what has changed."""

    def __init__(self) -> None:
        self.recorded: dict[int, Verdict] = {}
        self._stated: dict[int, Verdict] = {}
        self._grounds: dict[int, Grounds] = {}

    def note(self, report: Report | Entry) -> None:
        self._stated |= report.verdicts
        self._grounds |= report.grounds

    def changes_by(self, report: Report | Entry) -> tuple[dict[int, Verdict], dict[int, Grounds]]:
        if not (report.verdicts or self._stated):  # as at most steps
            return {}, {}
        self.note(report)
        changed = {
            subject: verdict
            for subject, verdict in sorted(self._stated.items())
            if verdict != self.recorded.get(subject, Verdict.UNDECIDED)
        }
        grounds = {
            subject: self._grounds[subject]
            for subject, verdict in changed.items()
            if verdict != Verdict.UNDECIDED and subject in self._grounds
        }
        self.recorded |= changed
        self._stated, self._grounds = {}, {}
        return changed, grounds
