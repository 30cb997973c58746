"""What `merge` does, once its arguments have been parsed."""

import heapq
import itertools
import math
import re
from collections import deque
from collections.abc import Collection, Iterator, Sequence
from operator import attrgetter
from pathlib import Path

import numpy as np
from msgspec import UNSET, UnsetType

from agentd.agent.flight_log import Entry
from agentd.agent.orders import Action
from agentd.common.console import echo
from agentd.common.errors import InputError, SkyjuryError
from agentd.common.outputs import checksum_of
from agentd.common.start_time import format_start
from agentd.daemon.keys import load_roster
from agentd.inference.hypotheses import GOOD
from agentd.inference.verdicts import Verdict, VerdictTable, judge
from agentd.mission.model import Mission
from radio_emulator.run.claim import Claimant
from radio_emulator.run.directory import RunDirectory
from radio_emulator.run.formats import (
    LoggedRadio,
    LogSummary,
    MergedSummary,
    Provenance,
    Record,
    StepSink,
)
from radio_emulator.run.recorder import (
    Verdicts,
    blank_summary,
    count_record,
    count_report,
    state_verdicts,
)
from radio_emulator.run.score import RunSetup, Score
from radio_emulator.run.trace import by_step, trace_writer
from skyjury.field.flight_logs import Log, Logged, Reader, Warn
from skyjury.field.log_search import grouped, logs_of_one_sortie
from skyjury.terminal.text import (
    UNVERIFIED,
    describe,
    describe_logs,
    name_agents,
    warn,
    warn_of_earlier_report,
)

# MERGED:
# What can be worked out from the little that an entry keeps of its beliefs.

_FINEST_DOUBT = 1e-12  # nearer to 1 than this, a suspicion is mostly rounding


def belief_in(truth: Collection[int], entry: Entry, mission: Mission) -> float | None:
    """If joint: exact if the entry lists the truth, and otherwise an even share of what is left."""
    if mission.spec.inference.hypotheses != "joint":
        return _belief_by(entry.suspicion, truth, mission)
    (place,) = mission.problem.indices(truth)
    if place in (listed := dict(entry.likeliest)):
        return listed[place]
    return max(0.0, 1 - sum(listed.values())) / (mission.hypotheses.shape[1] - len(listed))


def local_belief_in(truth: Collection[int], entry: Entry, mission: Mission) -> float | None:
    return _belief_by(entry.local_suspicion, truth, mission)


def _belief_by(suspicions: list[float], truth: Collection[int], mission: Mission) -> float | None:
    if mission.spec.inference.hypotheses == "open":
        return None
    if mission.spec.problem:
        return sum(suspicions[hypothesis] for hypothesis in truth)
    pairs = zip(mission.ids, suspicions, strict=True)
    return math.prod(suspicion if agent in truth else 1 - suspicion for agent, suspicion in pairs)


def implied_verdicts(entry: Entry, mission: Mission) -> dict[int, Verdict]:
    """A verdict follows from the suspicion, so the next line makes good one that was lost.

    Left out are those that the entry's rounding leaves open.
    """
    suspicion, threshold = np.array(entry.suspicion), mission.problem.log_threshold
    with np.errstate(divide="ignore"):
        statuses = np.log([suspicion, 1 - suspicion]).T
    if mission.spec.inference.hypotheses == "open":
        statuses = mission.hypotheses.marginals(statuses[:, GOOD])
    verdicts = judge(statuses, threshold, mission.hypotheses.labels)
    sure = (1 - suspicion > _FINEST_DOUBT) | (threshold > math.log(_FINEST_DOUBT))
    return {
        j: Verdict.UNDECIDED if j in entry.excused else verdict
        for j, verdict, ok in zip(mission.subjects, verdicts, sure, strict=True)
        if ok or j in entry.excused
    }


# MERGED:
# One vehicle's part of a merged run: its logs' entries as records, and what they add up to.


def usable_copies(logs: list[Log], warn: Warn) -> list[Log]:
    """Return those of one agent's logs that may speak for it, with the most complete first.

    Several logs may be copies or parts of one, and a traitor may have made some of them. Once the
    agent has signed a log, no unsigned one counts, unless that log says that it continues it.
    """
    if signed := [log for log in logs if log.key]:
        continued = {log.continues for log in signed}
        strays = [log for log in logs if not log.key and checksum_of(log.path) not in continued]
        for log in strays:
            warn(
                f"left out: {log.path} says that it is agent {log.agent}'s, but is unsigned, "
                f"and that agent has signed {signed[0].path}"
            )
        logs = [log for log in logs if log not in strays]
    elif contradiction := _first_contradiction(logs):
        warn(f"left out: {contradiction}; neither is signed, so name only the one that you trust")
        return []
    return sorted(logs, key=_incompleteness) if logs[1:] else logs


def _first_contradiction(logs: Sequence[Log]) -> str | None:
    steps = _by_step([Reader(log) for log in logs]) if logs[1:] else ()
    return next(filter(None, map(_contradiction, steps)), None)


def _contradiction(copies: list[tuple[Log, Logged]]) -> str | None:
    """Return how the copies of one step differ. A step that a restart closed again may differ."""
    (log, first), *others = copies
    for other_log, other in others:
        if first.entry.offset == other.entry.offset and _story(first.entry) != _story(other.entry):
            return (
                f"{log.path} (line {first.line:,}) and {other_log.path} (line {other.line:,}) "
                f"both claim to be agent {log.agent}'s, but differ at step {first.entry.step:,}"
            )
    return None


def _incompleteness(log: Log) -> tuple[int, int]:
    reader = Reader(log)
    deque(reader.entries(), maxlen=0)
    return -reader.sound_entries, reader.damaged_lines


class Vehicle:
    def __init__(self, setup: RunSetup, logs: Sequence[Log], warn: Warn) -> None:
        """`logs` are as `usable_copies` gives them."""
        self._setup, self.id, self._warn = setup, logs[0].agent, warn
        self._readers = [Reader(log, warn) for log in logs]
        self._verdicts = Verdicts(
            VerdictTable([self.id], setup.mission.subjects, setup.mission.hypotheses.labels)
        )
        self.orders: dict[tuple[Action, int, int | None], int] = {}
        """The first step that shows each order, by its action, its agent and its time."""
        self.summary = blank_summary(self.id)
        self.coverage = LogSummary(
            agent=self.id,
            first_step=0,
            last_step=0,
            signed=any(log.key for log in logs),
            verified=self.id not in setup.unverified,
        )

    def records(self, radio: LoggedRadio) -> Iterator[Record]:
        """`summary` and `coverage` are whole once these have ended. It adds to `radio`."""
        is_consistent = True
        for copies in _by_step(self._readers):
            if is_consistent and (contradiction := _contradiction(copies)):
                self._warn(f"{contradiction}; it has signed both, and the more complete is taken")
                is_consistent = False
            _, entry, in_doubt = min(
                (logged for _, logged in copies), key=lambda c: (c.entry.offset, c.in_doubt)
            )
            if in_doubt:
                entry.verdicts |= implied_verdicts(entry, self._setup.mission)
            self._note_orders(entry)
            record = self._record(entry)
            self._count(entry, record)
            radio.messages_sent += entry.messages_sent
            radio.bytes_sent += entry.bytes_sent
            yield record
        self._sum_up()

    def _note_orders(self, entry: Entry) -> None:
        """A log in format 1 lists no orders, but only who is excused."""
        orders: list[tuple[Action, int, int | None]]
        orders = [(order.action, order.agent, order.time_ns) for order in entry.orders]
        if entry.agent is None:
            orders = [(Action.EXCUSE, agent, None) for agent in entry.excused]
        for action, agent, time_ns in orders:
            if agent in self._setup.mission.index:
                self.orders.setdefault((action, agent, time_ns), entry.step)

    def _record(self, entry: Entry) -> Record:
        setup = self._setup
        truth = setup.truth_at(entry.step) if setup.has_truth else None
        record = Record(
            step=entry.step,
            agent=self.id,
            position=entry.position,
            observation=entry.observation,
            heard=entry.heard,
            belief_in_truth=None if truth is None else belief_in(truth, entry, setup.mission),
            local_belief_in_truth=(
                None if truth is None else local_belief_in(truth, entry, setup.mission)
            ),
            verdicts={},
            case_one=entry.case_one,
            suspicion=entry.suspicion,
        )
        if setup.mission.corridors:
            record.position_metres, record.flight_status = entry.position_metres, {}
        self._verdicts.fill_in(record, entry)
        return record

    def _count(self, entry: Entry, record: Record) -> None:
        count_record(self.summary, record)
        count_report(self.summary, entry, entry.late)
        self.summary.belief_in_truth = record.belief_in_truth
        if not self.coverage.records:
            self.coverage.first_step = record.step
        self.coverage.last_step = record.step
        self.coverage.records += 1

    def _sum_up(self) -> None:
        state_verdicts(self.summary, self._verdicts, self._setup.spec)
        # A copy must not count twice, but an upgrade has left a file of each format.
        signed = [reader for reader in self._readers if reader.log.key]
        unsigned = [reader for reader in self._readers if not reader.log.key]
        formats = [readers for readers in (signed, unsigned) if readers]
        self.summary.restarts = sum(max(r.openings for r in readers) for readers in formats) - 1
        self.coverage.damaged_lines = sum(readers[0].damaged_lines for readers in formats)


def _by_step(readers: Sequence[Reader]) -> Iterator[list[tuple[Log, Logged]]]:
    """What each log has for each step in turn."""

    def step(pair: tuple[Log, Logged]) -> int:
        return pair[1].entry.step

    streams = (zip(itertools.repeat(reader.log), reader.entries()) for reader in readers)
    return (list(same) for _, same in itertools.groupby(heapq.merge(*streams, key=step), step))


def _story(entry: Entry) -> tuple[object, ...]:
    place = entry.position, entry.position_metres
    return place, entry.observation, entry.heard, entry.suspicion, entry.likeliest


# MERGED:
# What `merge` does, once its arguments have been parsed.


def merge(
    sources: Sequence[Path],
    out: Path,
    compromised: Sequence[str],
    start: str | None,
    truth: str | None = None,
    roster: Path | None = None,
) -> None:
    """Whatever is refused is refused before an earlier run in `out` is touched."""
    logs = logs_of_one_sortie(sources, start, load_roster(roster) if roster else None, warn)
    mission, start_ns = logs[0].mission, logs[0].start_ns
    traitors = _traitors(",".join(compromised), mission) if compromised else None
    by_agent = _by_agent(logs)
    signed = [agent for agent, copies in by_agent.items() if any(log.key for log in copies)]
    provenance = Provenance(
        start=format_start(start_ns),
        logged=list(by_agent),
        verified=signed if roster else [],
        compromised=traitors,
        truth=_hypothesis(truth, mission),
    )
    setup, run = RunSetup.of_sortie(mission, provenance), RunDirectory(out)
    vehicles = [Vehicle(setup, copies, warn) for copies in by_agent.values()]
    inputs = [checksum_of(log.path) for log in logs]
    claimant = Claimant("merge", warn, repeatable=True, inputs=inputs)
    try:
        with run.claim_merged(mission.spec, provenance, claimant):
            with trace_writer(run.trace) as write:
                summary = _replay(setup, provenance, vehicles, write)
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


def _by_agent(logs: list[Log]) -> dict[int, list[Log]]:
    """Return the logs that may speak for each agent and have steps, in order of id."""
    empty = [log for log in logs if next(Reader(log).entries(), None) is None]
    for log in empty:
        list(Reader(log, warn).entries())  # for its warnings, which say why
    if len(empty) == len(logs):
        raise InputError(
            f"no step can be read from {', '.join(str(log.path) for log in logs)}; "
            "name logs of a sortie that has been flown"
        )
    for log in empty:
        warn(f"left out: no step can be read from {log.path}")
    # A signed log with no step still shows that an unsigned one is not its agent's.
    groups = grouped([log for log in logs if log.key or log not in empty], lambda log: log.agent)
    by_agent = {
        agent: copies
        for agent in sorted(groups)
        if (copies := [log for log in usable_copies(groups[agent], warn) if log not in empty])
    }
    if not by_agent:
        raise InputError("every log has been left out; see the warnings above")
    return by_agent


def _replay(
    setup: RunSetup, provenance: Provenance, vehicles: list[Vehicle], write: StepSink
) -> MergedSummary:
    score, radio = Score(setup), LoggedRadio()
    # The merge is stable, so each step's records stay in order of id.
    trace = heapq.merge(*(vehicle.records(radio) for vehicle in vehicles), key=attrgetter("step"))
    for records in by_step(trace):
        write(records)
        if setup.has_truth:
            score.add(records[0].step, records)
    return MergedSummary(
        steps=setup.spec.steps,
        records=sum(vehicle.coverage.records for vehicle in vehicles),
        compromised=provenance.compromised,
        truth=provenance.truth,
        settled_step=score.settled_step,
        verdict_step=score.verdict_step,
        false_verdicts=len(score.false_verdicts) if setup.has_truth else None,
        agents=[vehicle.summary for vehicle in vehicles if vehicle.id in setup.good_agents],
        radio=radio,
        logs=[vehicle.coverage for vehicle in vehicles],
    )


def _hypothesis(name: str | None, mission: Mission) -> str | UnsetType:
    if name is None:
        return UNSET
    if mission.spec.problem is None:
        raise InputError(
            "--truth is for named hypotheses, and this mission's are of agents; use --compromised"
        )
    mission.spec.problem.check_hypothesis(name, ("--truth",))
    return name


def _traitors(text: str, mission: Mission) -> list[int]:
    words, ids = re.findall(r"[^\s,]+", text), {str(agent): agent for agent in mission.ids}
    if [word.lower() for word in words] == ["none"]:
        return []
    if not words or not ids.keys() >= set(words):
        raise InputError(
            f"--compromised {text}: expected none, or some of the team's ids with commas between: "
            + ",".join(ids)
        )
    return sorted({ids[word] for word in words})
