"""Which tables and figures a report gives for a run, for several, and for a sweep."""

import math
from collections.abc import Iterator
from functools import cache

from msgspec.structs import replace

from agentd.agent.report import Grounds
from agentd.common.schema import ConfigError
from agentd.inference.verdicts import Verdict
from radio_emulator.run.formats import (
    AgentSummary,
    Flight,
    LogSummary,
    MergedSummary,
    RadioSummary,
    Summary,
)
from radio_emulator.scenario import Scenario
from skyjury.report import beliefs as belief_charts
from skyjury.report import verdicts as team_charts
from skyjury.report import verdicts as verdict_charts
from skyjury.report.beliefs import Runs
from skyjury.report.history import History
from skyjury.report.maps import flown, likelihood_table, links, world_charts
from skyjury.report.page import Chart, Section
from skyjury.report.sweeps import sweep_charts
from skyjury.sweep.statistics import Findings
from skyjury.terminal.text import UNVERIFIED, Table, method_of, name_agents

# MERGED:
# The paragraph that opens a report's section on a run, or on a sweep.

_MOST_OUTAGES = 8


def describe_run(history: History) -> str:
    scenario, last = history.scenario, history.moments[-1].step
    text = describe_team(scenario)
    if history.summary is None:
        text += f" The run has not finished: its trace ends at step {last:,}."
    elif last < scenario.steps:
        text += f" No agent has a record after step {last:,}."
    if history.sieve.thins:
        text += _describe_thinning(history)
    text += "".join(f" Warning: {warning}." for warning in scenario.warnings())
    return text


def describe_sweep(findings: Findings) -> str:
    design, rows = findings.design, sum(map(len, findings.rows.values()))
    teams = "draws its own routes and traitors" if design.random_teams else "has the same routes"
    text = (
        f"{design.seeds:,} seeds of {design.base.name}, under {method_of(design.base)} unless "
        f"varied. Each seed {teams}."
    )
    if design.keys:
        text += f" Varied: {', '.join(design.keys)}."
    if rows < (total := design.seeds * len(design.settings)):
        text += f" The sweep has not finished: it has {rows:,} of {total:,} rows."
    return text


def describe_team(scenario: Scenario | Flight) -> str:
    if isinstance(scenario, Flight):
        return _describe_flight(scenario)
    traitors = ", ".join(f"agent {a.agent} ({a.attack})" for a in scenario.adversaries)
    truth = f'The truth is "{scenario.problem.truth}". ' if scenario.problem else ""
    return (
        f"{_describe_mission(scenario)} and seed {scenario.seed}. {truth}"
        f"Compromised: {traitors or 'nobody'}.{_describe_outages(scenario)}"
    )


def _describe_mission(scenario: Scenario | Flight) -> str:
    width, height = scenario.grid_size
    grid = f" on a {width:,} × {height:,} grid" if scenario.world else ""
    team = f"{len(scenario.agents):,} agents{grid}"
    return f"{team}, for {scenario.steps:,} steps, with f = {scenario.inference.f}"


def _describe_outages(scenario: Scenario) -> str:
    outages = [
        f"agent {agent} from step {kill_step:,}"
        + (f" until {start_step:,}" if start_step and start_step <= scenario.steps else "")
        for kill_step, agent, start_step in scenario.outages
    ]
    if len(outages) > _MOST_OUTAGES:
        outages[_MOST_OUTAGES:] = [f"{len(outages) - _MOST_OUTAGES:,} more"]
    return f" Dead: {', '.join(outages)}." if outages else ""


def _describe_thinning(history: History) -> str:
    outcome = "exact" if history.summary else "only as exact as that"
    return (
        f" The record is thinned to one step in {history.sieve.every:,}, and the changes of "
        f"verdicts. Curves join those steps, and the outcome is {outcome}. The pooled belief and "
        "the count of case-one updates need every step, and are left out."
    )


def _describe_flight(flight: Flight) -> str:
    text = f"Merged from flight logs. {_describe_mission(flight)}, under {method_of(flight)}."
    if flight.problem:
        truth = flight.provenance.truth
        text += (
            f' `merge` was told that "{truth}" is true.' if truth else " The truth is not known."
        )
    elif (compromised := flight.provenance.compromised) is None:
        text += (
            " Who was compromised is not known, so no verdict is judged. What each agent's log "
            "says is drawn, and any of them may lie."
        )
    else:
        text += f" Compromised, as `merge` was told: {name_agents(compromised)}."
        text += " How and when is not known, so they count from the start." if compromised else ""
    if unverified := flight.provenance.unverified:
        text += (
            f" What is logged for {name_agents(unverified)} is unverified: no signature was "
            "checked against the operator's roster, so someone else could have written it."
        )
    if flight.unlogged:
        text += f" There is no log of {name_agents(flight.unlogged)}, whose beliefs are left out."
    return text


# MERGED:
# The tables of a merged run: what each agent concluded, and how its daemon and its log fared.


def flight_tables(history: History, flight: Flight) -> list[Table]:
    tables = [_final_verdicts(history, flight)]
    if isinstance(summary := history.summary, MergedSummary):
        tables += [_health(summary.agents), _logs(summary, flight)]
    return [table for table in tables if table.rows]


def _final_verdicts(history: History, flight: Flight) -> Table:
    rows: list[list[object]] = []
    unverified = set(flight.provenance.unverified)
    mission, problem = history.scenario.mission, history.scenario.problem
    for subject in history.upheld_since() if history.is_large else mission.subjects:
        name = problem.hypotheses[subject] if problem else subject
        for agent in history.agents:
            ruling = history.rulings.get((agent, subject))
            who = f"{agent}{UNVERIFIED}" if agent in unverified else agent
            if ruling is None or ruling.verdict == Verdict.UNDECIDED:
                rows.append([who, name, Verdict.UNDECIDED, "", ""])
            else:
                # After a gap the trace learns of a verdict late, and its grounds know better.
                since = ruling.grounds.step if ruling.grounds else ruling.step
                rows.append([who, name, ruling.verdict, since, _rests_on(ruling.grounds)])
    upheld, dismissed, undecided = mission.hypotheses.wording
    place = "alone" if history.is_large else "first"
    order = [upheld] if history.is_large else [upheld, undecided, dismissed]
    return Table(
        "Final verdicts",
        ["agent", "subject", "verdict", "since step", "rests on"],
        [row for verdict in order for row in rows if row[2] == verdict],
        f"As each {history.kind}'s log ends, with the {upheld} {place}.",
    )


def _rests_on(grounds: Grounds | None) -> str:
    if grounds is None:
        return "not in the log"
    own = ["its own readings"] if grounds.own_readings else []
    sources = " and ".join(own + ([name_agents(grounds.peers)] if grounds.peers else []))
    return f"{sources}: {grounds.reason}" if grounds.reason else sources


def _health(agents: list[AgentSummary]) -> Table:
    return Table(
        "The daemons",
        ["agent", "restarts", "late steps", "missed readings", "impossible readings", "rejected"],
        [
            [a.id, a.restarts, a.late_steps, a.missed_readings, a.impossible_readings, _rejected(a)]
            for a in agents
        ],
    )


def _rejected(agent: AgentSummary) -> str:
    counts = (f"{n:,} {why.replace('_', ' ')}" for why, n in agent.rejected.items() if n)
    return ", ".join(counts) or "nothing"


def _logs(summary: MergedSummary, flight: Flight) -> Table:
    return Table(
        "The logs",
        ["agent", "first step", "last step", "steps with no record", "damaged lines", "signature"],
        [
            [
                g.agent,
                g.first_step,
                g.last_step,
                flight.steps + 1 - g.records,
                g.damaged_lines,
                _signature(g),
            ]
            for g in summary.logs
        ],
    )


def _signature(log: LogSummary) -> str:
    if log.verified:
        return "verified"
    return "unverified: `merge` had no --roster" if log.signed else "unverified: unsigned"


# MERGED:
# The tables of a run: its outcome, and what became of its frames.


def run_tables(history: History) -> list[Table]:
    scenario = history.scenario
    tables = [outcomes({method_of(scenario): history})] if history.has_truth else []
    if isinstance(scenario, Flight):
        tables += flight_tables(history, scenario)
    elif isinstance(history.summary, Summary):
        tables.append(_frames(scenario, history.summary.radio))
    if scenario.problem:
        tables.append(likelihood_table(scenario.problem))
    return tables


def outcomes(runs: Runs) -> Table:
    rows: list[list[object]] = []
    for label, history in runs.items():
        outcome, yardsticks = history.outcome, history.yardsticks
        steps = [
            (outcome.settled_step, history.has_beliefs),
            (outcome.verdict_step, True),
            (yardsticks.local_settled_step, history.has_beliefs and not history.sieve.thins),
            (yardsticks.pooled_settled_step, yardsticks.can_pool),
        ]
        cells: list[object] = [
            ("never" if s is None else s) if known else "n/a" for s, known in steps
        ]
        cells.append(outcome.false_verdicts)
        rows.append([label, *(cell if history.has_truth else "unknown" for cell in cells)])
    return Table(
        "Outcome",
        [
            *("run", "settled at step", "right verdicts at", "local beliefs settled at"),
            *("pooled belief settled at", "false verdicts"),
        ],
        rows,
    )


def _frames(scenario: Scenario, radio: RadioSummary) -> Table:
    fates = {"delivered": radio.delivered} | {why: n for why, n in radio.dropped.items() if n}
    preset = f", and the preset {scenario.radio.preset}" if scenario.radio.preset else ""
    return Table(
        "What became of the frames",
        ["fate", "frames"],
        [[fate.replace("_", " "), count] for fate, count in fates.items()],
        note=f"Each counts once for each other agent. Propagation: {scenario.radio.model}{preset}.",
    )


# MERGED:
# Which tables and figures a report gives for a run, for several, and for a sweep.

_COMPANION_WORK = 30_000  # steps × small agents: some twenty seconds


def run_section(title: str, history: History, prefix: str = "", *, companions: bool) -> Section:
    """With `companions`, a scenario's team is simulated under the other algorithm and rule."""
    charts = _run_charts(history, companions)
    return Section(title, describe_run(history), run_tables(history), charts, prefix)


def comparison_section(runs: Runs) -> Section:
    drawn = {label: history for label, history in runs.items() if history.agents}
    text = " ".join(
        f"In {label}, what is logged for {name_agents(unverified)} is unverified."
        for label, history in runs.items()
        if isinstance(history.scenario, Flight)
        and (unverified := history.scenario.provenance.unverified)
    )
    return Section("The runs side by side", text, [outcomes(runs)], _comparison_charts(drawn))


def sweep_section(title: str, findings: Findings, prefix: str = "") -> Section:
    return Section(
        title, describe_sweep(findings), findings.tables(), sweep_charts(findings), prefix
    )


def _run_charts(history: History, companions: bool) -> Iterator[Chart]:
    yield from _setting_charts(history)
    if not history.agents:
        return
    scenario = history.scenario
    alone = {method_of(scenario): history}
    if history.has_beliefs:
        yield belief_charts.beliefs("belief", "Belief in the truth", alone)
        yield belief_charts.local_against_actual(history)
    yield from _verdict_charts(history)
    if companions and isinstance(scenario, Scenario) and _can_have_companions(history, scenario):
        yield from _companion_charts(history, scenario)
    elif _counts_case_one(history):
        yield belief_charts.case_one(alone)


def _setting_charts(history: History) -> Iterator[Chart]:
    scenario = history.scenario
    if not history.is_large:
        yield from world_charts(scenario)
        is_unforeseen = isinstance(scenario, Flight) or scenario.inference.hypotheses == "open"
        if is_unforeseen and scenario.world and history.visits:
            yield flown(history)
    elif scenario.world:
        yield team_charts.crowd_map(scenario)
    if scenario.mission.schedule:
        yield links(scenario.mission, scenario.mission.schedule)


def _verdict_charts(history: History) -> Iterator[Chart]:
    if history.is_large:
        yield team_charts.verdicts_reached(history)
        yield from filter(None, [team_charts.spreading(history)])
        return
    has_statuses = history.scenario.inference.hypotheses in ("joint", "factored")
    if isinstance(history.scenario, Flight) or not has_statuses:
        yield belief_charts.suspicions(history)
    if has_statuses:
        yield belief_charts.radar(history)
    yield verdict_charts.matrices(history)
    yield verdict_charts.timeline(history)


def _can_have_companions(history: History, scenario: Scenario) -> bool:
    try:
        scenario.check_plugins()
    except ConfigError:
        return False
    return history.has_beliefs and not history.is_large


def _counts_case_one(history: History) -> bool:
    return history.scenario.inference.algorithm != "witness" and not history.sieve.thins


def _comparison_charts(runs: Runs) -> Iterator[Chart]:
    if judged := {label: history for label, history in runs.items() if history.has_beliefs}:
        yield belief_charts.beliefs("beliefs", "Belief in the truth", judged)
    if counted := {k: h for k, h in runs.items() if _counts_case_one(h)}:
        yield belief_charts.case_one(counted)


def _companion_charts(history: History, scenario: Scenario) -> Iterator[Chart]:
    size, belief_size = len(scenario.agents), math.prod(scenario.mission.hypotheses.shape)
    affordable = max(100, _COMPANION_WORK // (size * (1 + belief_size // 4096)))
    steps, own = max(1, min(history.moments[-1].step, affordable)), scenario.inference

    @cache
    def under(algorithm: str, rule: str) -> Runs:
        inference = replace(own, algorithm=algorithm, rule=rule)
        if inference == own and not history.sieve.thins:
            return {method_of(scenario): history}
        companion = replace(scenario, inference=inference, steps=steps)
        return {f"{method_of(companion)} (simulated)": History.simulated(companion)}

    remark = f"A simulated panel has this run's team and seed, for {steps:,} steps."
    algorithm = own.algorithm if own.uses_quorums else "adht"
    algorithms = {**under("sdht", own.rule), **under("adht", own.rule)}
    yield belief_charts.beliefs("sdht-adht", "SDHT against ADHT", algorithms, remark)
    yield belief_charts.case_one(algorithms, remark)
    if own.algorithm == "witness":
        pair = {**under("adht", "min"), **under("witness", "min")}
        yield belief_charts.beliefs("adht-witness", "ADHT against the witness rule", pair, remark)
    rules = {**under(algorithm, "min"), **under(algorithm, "average")}
    yield belief_charts.beliefs(
        "min-average", "The minimum against the average rule", rules, remark
    )
