"""Agents' reports, set against the truth and put in order: the trace and the summary."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from functools import lru_cache, partial

import numpy as np
from msgspec import UNSET, Struct

from agentd.agent.flight_log import Entry
from agentd.agent.report import FlightStatus, Grounds, Report
from agentd.inference.beliefs import LogProbs
from agentd.inference.hypotheses import Indices
from agentd.inference.verdicts import Verdict, VerdictTable
from agentd.mission.model import Mission
from agentd.mission.spec import MissionSpec
from agentd.protocol.frames import Reason
from radio_emulator.radio.counters import RadioCounters
from radio_emulator.run.formats import AgentSummary, RadioSummary, Record, StepSink, Summary
from radio_emulator.run.score import RunSetup, Score, ScoreState
from radio_emulator.scenario import Scenario
from radio_emulator.world import World

# MERGED:
# Adding up what an agent tells of each step, whether in a report or in its flight log.


def blank_summary(agent: int) -> AgentSummary:
    return AgentSummary(id=agent, rejected={reason.value: 0 for reason in Reason})


def state_verdicts(summary: AgentSummary, verdicts: "Verdicts", spec: MissionSpec) -> None:
    """As the agent ended."""
    subjects = partial(verdicts.table.subjects, summary.id)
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

    def __init__(self, table: VerdictTable) -> None:
        self.table = table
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
        self.table.apply(record.agent, record.verdicts)
        self.flight_status |= record.flight_status or {}
        self.reasons |= {j: why.reason for j, why in (record.grounds or {}).items() if why.reason}

    def fill_in(self, record: Record, report: Report | Entry) -> None:
        """Give the record of this report what has changed since the agent's last."""
        if not (report.verdicts or report.flight_status or self._stated or self._stated_statuses):
            return  # as at most steps
        self.note(report)
        record.verdicts = self.table.apply(record.agent, dict(sorted(self._stated.items())))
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


# MERGED:
# Agents' reports, set against the truth and put in order: the trace and the summary.

MOST_SUSPICIONS = 32
"""In a larger team only a full record has them, or the trace would grow with its size squared."""


class Counts(Struct):
    """What the summary says and the trace does not."""

    agents: dict[int, AgentSummary]
    messages_sent: int = 0
    bytes_sent: int = 0


class RecorderState(Struct):
    """What a whole trace would tell of the steps so far, and a thinned one cannot."""

    step: int
    records: int
    tallies: dict[int, tuple[int, int]]
    """Each good agent's case-one updates and missed readings."""
    score: ScoreState


def has_suspicion(mission: Mission) -> bool:
    """Whether its records do, short of being full."""
    return len(mission.subjects) <= MOST_SUSPICIONS or bool(mission.spec.problem)


class _Expected:
    """The next step of each agent, also counted by step, so that no report costs a roll call."""

    def __init__(self, agents: Iterable[int], step: int) -> None:
        self._steps = dict.fromkeys(agents, step)
        self._agents_at = Counter(self._steps.values())

    def add(self, agent: int, step: int) -> None:
        self._steps[agent] = step
        self._agents_at[step] += 1

    def remove(self, agent: int) -> None:
        step = self._steps.pop(agent, None)
        if step is not None and (others := self._agents_at.pop(step) - 1):
            self._agents_at[step] = others

    def holds_up(self, step: int) -> bool:
        return bool(self._agents_at) and min(self._agents_at) <= step


class Recorder:
    def __init__(
        self,
        scenario: Scenario,
        world: World,
        sink: StepSink,
        *,
        full: bool,
        with_suspicion: bool = False,
    ) -> None:
        """With `full`, records keep the belief vectors."""
        self._scenario, self._world, self._sink, self._full = scenario, world, sink, full
        self._with_suspicion = with_suspicion or full or has_suspicion(scenario.mission)
        self._score, self._places = (
            Score(RunSetup.of_scenario(scenario)),
            lru_cache(maxsize=1)(self._find_places),
        )
        self.counts = Counts({agent: blank_summary(agent) for agent in scenario.good_agents})
        self.recorded_step = -1
        self._records = 0
        self._expected = _Expected(scenario.mission.ids, 0)
        self._pending: dict[int, dict[int, tuple[Report, bool]]] = defaultdict(dict)  # by step
        mission = scenario.mission
        self._table = VerdictTable(mission.ids, mission.subjects, mission.hypotheses.labels)
        self._verdicts = {agent: Verdicts(self._table) for agent in mission.ids}

    def carry_on(
        self, counts: Counts, steps: Iterable[list[Record]], bookmark: RecorderState | None = None
    ) -> None:
        """Take up an unfinished run, from its trace and from counts that may be a little older."""
        self.counts = counts
        for summary in counts.agents.values():
            summary.case_one_updates = summary.missed_readings = 0
        for records in steps:
            for record in records:
                self._verdicts[record.agent].take_in(record)
            self._take_in(records)
        if bookmark:
            self.recorded_step, self._records = bookmark.step, bookmark.records
            self._score.restore(bookmark.score)
            for agent, summary in counts.agents.items():
                summary.case_one_updates, summary.missed_readings = bookmark.tallies[agent]
        self._expected = _Expected(self._scenario.mission.ids, self.recorded_step + 1)

    def bookmark(self) -> RecorderState:
        tallies = {
            a: (s.case_one_updates, s.missed_readings) for a, s in self.counts.agents.items()
        }
        return RecorderState(self.recorded_step, self._records, tallies, self._score.marks())

    def add(self, report: Report, *, late: bool = False) -> None:
        """Each agent's reports come in order, but one agent may be steps ahead of another."""
        if report.step > self.recorded_step:
            self._pending[report.step][report.agent] = report, late
        else:  # from a daemon that was cut off while the rest went on
            self._verdicts[report.agent].note(report)
        self.expect(report.agent, report.step + 1)

    def expect(self, agent: int, step: int) -> None:
        """This agent has nothing to add before that step, which now waits for it."""
        self._expected.remove(agent)
        self._expected.add(agent, step)
        self._release_whole_steps()

    def stop_expecting(self, agent: int) -> None:
        self._expected.remove(agent)
        self._release_whole_steps()

    def accused_by(self, agent: int) -> list[int]:
        return self._table.subjects(agent, Verdict.ACCUSED)

    def count_restart(self, agent: int) -> None:
        if agent in self.counts.agents:
            self.counts.agents[agent].restarts += 1

    def summarise(self, accounts: RadioCounters, pids: Mapping[int, int] | None = None) -> Summary:
        scenario, score = self._scenario, self._score
        for agent, summary in self.counts.agents.items():
            summary.pid = (pids or {}).get(agent)
            summary.belief_in_truth = score.beliefs[agent]
            state_verdicts(summary, self._verdicts[agent], scenario.spec)
        return Summary(
            steps=scenario.spec.steps,
            records=self._records,
            compromised=sorted(scenario.compromised_at(scenario.spec.steps)),
            truth=scenario.truth.hypothesis or UNSET,
            settled_step=score.settled_step,
            verdict_step=score.verdict_step,
            false_verdicts=len(score.false_verdicts),
            agents=list(self.counts.agents.values()),
            radio=RadioSummary(
                messages_sent=self.counts.messages_sent,
                bytes_sent=self.counts.bytes_sent,
                offered=accounts.offered,
                delivered=accounts.delivered,
                dropped={reason.value: n for reason, n in accounts.dropped.items()},
                duplicated=accounts.duplicated,
                corrupted=accounts.corrupted,
                late_frames=accounts.late,
            ),
        )

    def _release_whole_steps(self) -> None:
        while self._pending and not self._expected.holds_up(step := min(self._pending)):
            reports = [entry for _, entry in sorted(self._pending.pop(step).items())]
            for report, late in reports:
                self._count(report, late)
            truth = self._places(frozenset(self._scenario.truth_at(step)))
            records = [self._record(report, truth) for report, _ in reports]
            self._take_in(records)
            self._sink(records)

    def _find_places(self, truth: frozenset[int]) -> Indices | None:
        """In a flattened belief. Open hypotheses have none."""
        if self._scenario.spec.inference.hypotheses == "open":
            return None
        return np.array(self._scenario.mission.problem.indices(truth))

    def _record(self, report: Report, truth: Indices | None) -> Record:
        record = Record(
            step=report.step,
            agent=report.agent,
            position=self._world.position(report.agent, report.step),
            observation=report.readings,
            heard=report.heard,
            belief_in_truth=_belief_in(truth, report.actual_belief),
            local_belief_in_truth=_belief_in(truth, report.local_belief),
            verdicts={},
            case_one=report.case_one,
            suspicion=report.suspicion if self._with_suspicion else [],
        )
        if self._scenario.mission.corridors:
            position = self._world.position_in_metres(report.agent, report.step)
            record.position_metres, record.flight_status = position and position.rounded(), {}
        self._verdicts[report.agent].fill_in(record, report)
        if self._full:
            record.log_local = report.local_belief.tolist()
            record.log_actual = report.actual_belief.tolist()
            if report.evidence is not None:
                record.log_evidence = report.evidence.tolist()
        return record

    def _take_in(self, records: list[Record]) -> None:
        self.recorded_step = records[0].step
        self._score.add(self.recorded_step, records)
        self._records += len(records)
        for record in records:
            if summary := self.counts.agents.get(record.agent):
                count_record(summary, record)

    def _count(self, report: Report, late: bool) -> None:
        self.counts.messages_sent += report.messages_sent
        self.counts.bytes_sent += report.bytes_sent
        if summary := self.counts.agents.get(report.agent):
            count_report(summary, report, late)


def _belief_in(truth: Indices | None, belief: LogProbs) -> float | None:
    return None if truth is None else math.exp(np.add.reduce(belief.take(truth)))
