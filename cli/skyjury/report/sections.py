"""Which tables and figures a report gives for a run, for several, and for a sweep."""

import math
from collections.abc import Iterator
from functools import cache

from msgspec.structs import replace

from agentd.documents.schema import BadKey
from radio_emulator.recording.flight import Flight
from radio_emulator.recording.formats import RadioSummary, Summary
from radio_emulator.scenario import Scenario
from skyjury.output.tables import Table
from skyjury.output.words import method_of, name_agents
from skyjury.report import belief_charts, team_charts, verdict_charts
from skyjury.report.belief_charts import Runs
from skyjury.report.content import Chart, Section
from skyjury.report.flight_tables import flight_tables
from skyjury.report.history import History
from skyjury.report.problem_charts import likelihood_table, links
from skyjury.report.sweep_charts import sweep_charts
from skyjury.report.world_charts import flown, world_charts
from skyjury.sweep.findings import Findings

_COMPANION_WORK = 30_000  # steps × small agents: some twenty seconds
_MOST_OUTAGES = 8


def run_section(title: str, history: History, prefix: str = "", *, companions: bool) -> Section:
    """With `companions`, a scenario's team is simulated under the other algorithm and rule."""
    scenario, last = history.scenario, history.moments[-1].step
    tables = [outcomes({method_of(scenario): history})] if history.has_truth else []
    if isinstance(scenario, Flight):
        tables += flight_tables(history, scenario)
    elif isinstance(history.summary, Summary):
        tables.append(frames(scenario, history.summary.radio))
    if scenario.problem:
        tables.append(likelihood_table(scenario.problem))
    text = describe_team(scenario)
    if history.summary is None:
        text += f" The run has not finished: its trace ends at step {last:,}."
    elif last < scenario.steps:
        text += f" No agent has a record after step {last:,}."
    if history.sieve.thins:
        text += _describe_thinning(history)
    text += "".join(f" Warning: {warning}." for warning in scenario.warnings())
    return Section(title, text, tables, _run_charts(history, companions), prefix)


def comparison_section(runs: Runs) -> Section:
    drawn = {label: history for label, history in runs.items() if history.agents}
    return Section("The runs side by side", "", [outcomes(runs)], _comparison_charts(drawn))


def sweep_section(title: str, findings: Findings, prefix: str = "") -> Section:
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
    return Section(title, text, findings.tables(), sweep_charts(findings), prefix)


def describe_team(scenario: Scenario | Flight) -> str:
    if isinstance(scenario, Flight):
        return _describe_flight(scenario)
    traitors = ", ".join(f"agent {a.agent} ({a.attack})" for a in scenario.adversaries)
    truth = f'The truth is "{scenario.problem.truth}". ' if scenario.problem else ""
    return (
        f"{_describe_mission(scenario)} and seed {scenario.seed}. {truth}"
        f"Compromised: {traitors or 'nobody'}.{_describe_outages(scenario)}"
    )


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


def frames(scenario: Scenario, radio: RadioSummary) -> Table:
    fates = {"delivered": radio.delivered} | {why: n for why, n in radio.dropped.items() if n}
    preset = f", and the preset {scenario.radio.preset}" if scenario.radio.preset else ""
    return Table(
        "What became of the frames",
        ["fate", "frames"],
        [[fate.replace("_", " "), count] for fate, count in fates.items()],
        note=f"Each counts once for each other agent. Propagation: {scenario.radio.model}{preset}.",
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
    if flight.unlogged:
        text += f" There is no log of {name_agents(flight.unlogged)}, whose beliefs are left out."
    return text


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
    except BadKey:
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
