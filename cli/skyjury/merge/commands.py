"""What `merge` does, once its arguments have been parsed."""

import heapq
import re
from collections.abc import Sequence
from operator import attrgetter
from pathlib import Path

from msgspec import UNSET, UnsetType

from agentd.basics.errors import InputError, SkyjuryError
from agentd.basics.start_time import format_start
from agentd.common.outputs import checksum_of
from agentd.keys import load_roster
from agentd.mission.model import Mission
from agentd.runtime.terminal import echo
from radio_emulator.recording.claim import Claimant
from radio_emulator.recording.directory import RunDirectory
from radio_emulator.recording.flight import Flight
from radio_emulator.recording.formats import LoggedRadio, MergedSummary, Provenance, StepSink
from radio_emulator.recording.score import Score
from radio_emulator.recording.trace import by_step, trace_writer
from skyjury.merge.log import Log
from skyjury.merge.reader import Reader
from skyjury.merge.sorties import grouped, logs_of_one_sortie
from skyjury.merge.vehicle import Vehicle, usable_copies
from skyjury.output.warnings import warn, warn_of_earlier_report
from skyjury.output.words import UNVERIFIED, describe, describe_logs, name_agents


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
    flight, run = Flight.of(mission.spec, provenance), RunDirectory(out)
    vehicles = [Vehicle(flight, copies, warn) for copies in by_agent.values()]
    inputs = [checksum_of(log.path) for log in logs]
    claimant = Claimant("merge", warn, repeatable=True, inputs=inputs)
    try:
        with run.claim_merged(mission.spec, provenance, claimant):
            with trace_writer(run.trace) as write:
                summary = _replay(flight, vehicles, write)
            run.write_summary(summary)
    except KeyboardInterrupt:
        raise SkyjuryError(f"interrupted; the trace so far is in {run.path}") from None
    if flight.unlogged:
        warn(f"there is no log of {name_agents(flight.unlogged)}; the run has only the others'")
    for warning in flight.warnings():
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


def _replay(flight: Flight, vehicles: list[Vehicle], write: StepSink) -> MergedSummary:
    score, radio = Score(flight), LoggedRadio()
    # The merge is stable, so each step's records stay in order of id.
    trace = heapq.merge(*(vehicle.records(radio) for vehicle in vehicles), key=attrgetter("step"))
    for records in by_step(trace):
        write(records)
        if flight.has_truth:
            score.add(records[0].step, records)
    return MergedSummary(
        steps=flight.steps,
        records=sum(vehicle.coverage.records for vehicle in vehicles),
        compromised=flight.provenance.compromised,
        truth=flight.provenance.truth,
        settled_step=score.settled_step,
        verdict_step=score.verdict_step,
        false_verdicts=len(score.false_verdicts) if flight.has_truth else None,
        agents=[vehicle.summary for vehicle in vehicles if vehicle.id in flight.good_agents],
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
