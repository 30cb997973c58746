"""`skyjury merge`, which makes one run of the flight logs of a sortie.

Each entry of a log is turned back into the report that it came from, and the recorder makes the
trace and the summary as it does for any run. A log keeps only part of each belief, so the belief
in the truth is worked out here. Logs are read as streams, so memory does not grow with them.
"""

import math
import re
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

import numpy as np
from msgspec import UNSET, UnsetType
from msgspec.structs import replace

from agentd.agent.flight_log import StepEntry
from agentd.agent.orders import Action
from agentd.common.console import echo
from agentd.common.errors import InputError, SkyjuryError
from agentd.common.outputs import checksum_of
from agentd.common.start_time import format_start
from agentd.daemon.keys import load_roster
from agentd.inference.hypotheses import GOOD
from agentd.inference.verdicts import Verdict, judge
from agentd.mission.model import Mission
from radio_emulator.run.directory import RunDirectory
from radio_emulator.run.formats import LogSummary, Provenance, Record, StepSink, Summary
from radio_emulator.run.recorder import RecordBuilder
from radio_emulator.run.reservation import Reservation, reserve_merged
from radio_emulator.run.score import RunSetup
from radio_emulator.run.trace import trace_writer
from skyjury.field.flight_logs import LogFile, LoggedStep, LogReader, contradiction, steps_together
from skyjury.field.log_search import logs_by_agent, logs_of_one_sortie
from skyjury.terminal.text import (
    UNVERIFIED,
    describe,
    describe_logs,
    name_agents,
    warn,
    warn_of_earlier_report,
)

_SUSPICION_RESOLUTION = 1e-12  # A suspicion that is nearer to 1 than this is mostly rounding.


def merge(
    sources: Sequence[Path],
    out: Path,
    compromised: Sequence[str],
    start: str | None,
    truth: str | None = None,
    roster: Path | None = None,
) -> None:
    """Merge the logs into `out`. Bad input is refused before an earlier run there is touched."""
    logs = logs_of_one_sortie(sources, start, load_roster(roster) if roster else None, warn)
    mission = logs[0].mission
    traitors = _parse_compromised(",".join(compromised), mission) if compromised else None
    by_agent = logs_by_agent(logs, warn)
    vehicles = [_VehicleLogs(copies, has_roster=bool(roster)) for copies in by_agent.values()]
    provenance = Provenance(
        start=format_start(logs[0].start_ns),
        logged=list(by_agent),
        verified=[vehicle.id for vehicle in vehicles if vehicle.coverage.verified],
        compromised=traitors,
        truth=_parse_truth(truth, mission),
    )
    setup = RunSetup.of_sortie(mission, provenance)
    run = RunDirectory(out)
    inputs = [checksum_of(log.path) for log in logs]
    reservation = Reservation("merge", warn, repeatable=True, inputs=inputs)
    try:
        with reserve_merged(run, mission.spec, provenance, reservation):
            with trace_writer(run.trace) as write:
                summary = _record_run(setup, vehicles, write)
            run.write_summary(summary)
    except KeyboardInterrupt:
        raise SkyjuryError(f"interrupted; the trace so far is in {run.path}") from None
    if setup.unlogged:
        warn(f"there is no log of {name_agents(setup.unlogged)}; the run has only the others'")
    for warning in setup.warnings():
        warn(warning)
    warn_of_earlier_report(run.path)
    echo(*describe(summary))
    for vehicle in vehicles:
        mark = "" if vehicle.coverage.verified else UNVERIFIED
        for (action, agent, _), step in vehicle.orders.items():
            order = f"{action} agent {agent}"
            echo(f"Agent {vehicle.id} had been told to {order} by step {step:,}.{mark}")
    echo(*describe_logs(summary))


def _parse_compromised(text: str, mission: Mission) -> list[int]:
    words = re.findall(r"[^\s,]+", text)
    ids = {str(agent): agent for agent in mission.ids}
    if [word.lower() for word in words] == ["none"]:
        return []
    if not words or not ids.keys() >= set(words):
        raise InputError(
            f"--compromised {text}: expected none, or some of the team's ids with commas between: "
            + ",".join(ids)
        )
    return sorted({ids[word] for word in words})


def _parse_truth(name: str | None, mission: Mission) -> str | UnsetType:
    if name is None:
        return UNSET
    if mission.spec.problem is None:
        raise InputError(
            "--truth is for named hypotheses, and this mission's are of agents; use --compromised"
        )
    mission.spec.problem.check_hypothesis(name, ("--truth",))
    return name


class _VehicleLogs:
    """The copies and parts of one vehicle's log, read as one. The most complete comes first."""

    def __init__(self, logs: Sequence[LogFile], *, has_roster: bool) -> None:
        self.id = logs[0].agent
        self._readers = [LogReader(log, warn) for log in logs]
        signed = any(log.key for log in logs)
        self.coverage = LogSummary(
            agent=self.id, first_step=0, last_step=0, signed=signed, verified=signed and has_roster
        )
        self.restarts = 0
        self.orders: dict[tuple[Action, int, int | None], int] = {}
        """The first step that shows each order, by its action, agent and time."""

    def steps(self) -> Iterator[LoggedStep]:
        """Yield each step once. The attributes are complete when this has ended."""
        is_consistent = True
        for copies in steps_together(reader.steps() for reader in self._readers):
            if is_consistent and (difference := contradiction(copies)):
                warn(f"{difference}; it has signed both, and the more complete is taken")
                is_consistent = False
            # Of a step that a restart closed again, the first counts.
            step = min(copies, key=lambda copy: (copy.entry.offset, copy.follows_gap))
            self._note_orders(step.entry, step.log.mission)
            if not self.coverage.records:
                self.coverage.first_step = step.entry.step
            self.coverage.last_step = step.entry.step
            self.coverage.records += 1
            yield step
        # A copy must not count twice, but an upgrade leaves a file of each format.
        signed = [reader for reader in self._readers if reader.log.key]
        unsigned = [reader for reader in self._readers if not reader.log.key]
        formats = [readers for readers in (signed, unsigned) if readers]
        self.restarts = sum(max(r.openings for r in readers) for readers in formats) - 1
        self.coverage.damaged_lines = sum(readers[0].damaged_lines for readers in formats)

    def _note_orders(self, entry: StepEntry, mission: Mission) -> None:
        orders: list[tuple[Action, int, int | None]]
        if entry.agent is None:  # A log in format 1 lists no orders, but only who is excused.
            orders = [(Action.EXCUSE, agent, None) for agent in entry.excused]
        else:
            orders = [(order.action, order.agent, order.time_ns) for order in entry.orders]
        for action, agent, time_ns in orders:
            if agent in mission.index:
                self.orders.setdefault((action, agent, time_ns), entry.step)


def _record_run(setup: RunSetup, vehicles: list[_VehicleLogs], write: StepSink) -> Summary:
    builder = RecordBuilder(setup, write, with_suspicion=True)
    for team in steps_together(vehicle.steps() for vehicle in vehicles):
        builder.add_step([_record(step, setup, builder) for step in team])
    for vehicle in vehicles:
        builder.count_restarts(vehicle.id, vehicle.restarts)
    return builder.summarise(counters=None, logs=[vehicle.coverage for vehicle in vehicles])


def _record(step: LoggedStep, setup: RunSetup, builder: RecordBuilder) -> Record:
    entry, report, mission = step.entry, step.report, setup.mission
    if step.follows_gap:
        report = replace(report, verdicts=report.verdicts | _implied_verdicts(entry, mission))
    belief = local_belief = None
    if setup.has_belief_in_truth:
        truth = setup.truth_at(entry.step)
        belief = _actual_belief_in(truth, entry, mission)
        local_belief = _belief_in(truth, entry.local_suspicion, mission)
    return builder.make_record(
        report,
        late=entry.late,
        position=entry.position,
        position_metres=entry.position_metres,
        belief_in_truth=belief,
        local_belief_in_truth=local_belief,
    )


def _actual_belief_in(truth: Collection[int], entry: StepEntry, mission: Mission) -> float:
    """Return the belief in the truth. The hypotheses that a joint belief omits share the rest."""
    if not mission.hypotheses.has_correlations:
        return _belief_in(truth, entry.suspicion, mission)
    (index,) = mission.problem.indices(truth)
    listed = dict(entry.likeliest)
    if index in listed:
        return listed[index]
    return max(0.0, 1 - sum(listed.values())) / (mission.hypotheses.shape[1] - len(listed))


def _belief_in(truth: Collection[int], suspicions: list[float], mission: Mission) -> float:
    """Return the probability of the truth, under a belief that its suspicions describe fully."""
    if not mission.hypotheses.subjects_are_agents:
        return sum(suspicions[hypothesis] for hypothesis in truth)
    pairs = zip(mission.ids, suspicions, strict=True)
    return math.prod(suspicion if agent in truth else 1 - suspicion for agent, suspicion in pairs)


def _implied_verdicts(entry: StepEntry, mission: Mission) -> dict[int, Verdict]:
    """Return the verdicts that follow from an entry's suspicions, which restore any that were lost.

    Those that the entry's rounding leaves open are left out.
    """
    hypotheses, threshold = mission.hypotheses, mission.problem.log_threshold
    suspicion = np.array(entry.suspicion)
    with np.errstate(divide="ignore"):
        marginals = np.log([suspicion, 1 - suspicion]).T
    if not hypotheses.has_belief_in_truth:  # A suspicion is then 1 less the belief itself.
        marginals = hypotheses.marginals(marginals[:, GOOD])
    verdicts = judge(marginals, threshold, hypotheses.labels)
    sure = (1 - suspicion > _SUSPICION_RESOLUTION) | (threshold > math.log(_SUSPICION_RESOLUTION))
    return {
        subject: Verdict.UNDECIDED if subject in entry.excused else verdict
        for subject, verdict, is_sure in zip(mission.subjects, verdicts, sure, strict=True)
        if is_sure or subject in entry.excused
    }
