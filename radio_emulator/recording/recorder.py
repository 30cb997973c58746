"""Agents' reports, set against the truth and put in order: the trace and the summary."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping

from agentd.inference.verdicts import Verdict
from agentd.report import Report
from agentd.wire.rejections import Reason
from radio_emulator.medium import Accounts
from radio_emulator.recording.formats import AgentSummary, RadioSummary, Record, Summary
from radio_emulator.recording.score import Score
from radio_emulator.scenario import Scenario
from radio_emulator.world import World

StepSink = Callable[[list[Record]], None]
"""Takes the records of each step in turn, in order of id."""


class Recorder:
    def __init__(self, scenario: Scenario, world: World, sink: StepSink, *, full: bool) -> None:
        """With `full`, records keep both belief vectors."""
        self._scenario, self._world, self._sink, self._full = scenario, world, sink, full
        self._score = Score(scenario)
        self._agents = {
            agent: AgentSummary(id=agent, rejected={reason.value: 0 for reason in Reason})
            for agent in scenario.good_agents
        }
        self._messages_sent = self._bytes_sent = 0
        self._expected = set(scenario.mission.ids)
        self._pending: dict[int, dict[int, Record]] = defaultdict(dict)  # by step, then by agent
        self._next_step = self._records = 0

    def add(self, report: Report, *, late: bool = False) -> None:
        """Each agent's reports come in order, but one agent may be steps ahead of another."""
        self._pending[report.step][report.agent] = self._record(report)
        self._messages_sent += report.messages_sent
        self._bytes_sent += report.bytes_sent
        if report.agent in self._agents:
            _count(self._agents[report.agent], report, late)
        self._release_whole_steps()

    def stop_expecting(self, agent: int) -> None:
        self._expected.discard(agent)
        self._release_whole_steps()

    def summarise(self, accounts: Accounts, pids: Mapping[int, int] | None = None) -> Summary:
        scenario, score = self._scenario, self._score
        for agent, summary in self._agents.items():
            summary.pid = pids[agent] if pids else None
            summary.belief_in_truth = score.beliefs[agent]
            summary.accused = sorted(score.subjects(agent, Verdict.ACCUSED))
            summary.cleared = sorted(score.subjects(agent, Verdict.CLEARED))
        return Summary(
            steps=scenario.steps,
            records=self._records,
            compromised=sorted(scenario.compromised_at(scenario.steps)),
            settled_step=score.settled_step,
            verdict_step=score.verdict_step,
            false_verdicts=len(score.false_verdicts),
            agents=list(self._agents.values()),
            radio=RadioSummary(
                messages_sent=self._messages_sent,
                bytes_sent=self._bytes_sent,
                offered=accounts.offered,
                delivered=accounts.delivered,
                dropped={reason.value: n for reason, n in accounts.dropped.items()},
                duplicated=accounts.duplicated,
                corrupted=accounts.corrupted,
                late_frames=accounts.late,
            ),
        )

    def _record(self, report: Report) -> Record:
        mission = self._scenario.mission
        compromised = self._scenario.compromised_at(report.step)
        truth = mission.hypotheses.indices({mission.index[agent] for agent in compromised})
        record = Record(
            step=report.step,
            agent=report.agent,
            position=self._world.position(report.agent, report.step),
            observation=report.readings,
            heard=report.heard,
            belief_in_truth=math.exp(report.actual_belief[truth].sum()),
            local_belief_in_truth=math.exp(report.local_belief[truth].sum()),
            verdicts=report.verdicts,
            case_one=report.case_one,
            suspicion=report.suspicion,
        )
        if self._full:
            record.log_local = report.local_belief.tolist()
            record.log_actual = report.actual_belief.tolist()
        return record

    def _release_whole_steps(self) -> None:
        while (
            by_agent := self._pending.get(self._next_step)
        ) and by_agent.keys() >= self._expected:
            records = [by_agent[agent] for agent in sorted(by_agent)]
            self._score.add(self._next_step, records)
            self._sink(records)
            del self._pending[self._next_step]
            self._next_step += 1
            self._records += len(records)


def _count(summary: AgentSummary, report: Report, late: bool) -> None:
    summary.case_one_updates += report.case_one
    summary.late_steps += late
    summary.missed_readings += report.readings is None
    summary.impossible_readings += report.impossible_readings
    summary.collapsed_beliefs += report.collapsed
    for reason, count in report.rejected.items():
        summary.rejected[reason] = summary.rejected.get(reason, 0) + count
