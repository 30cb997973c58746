"""Which tables and figures a report gives for a run, for several, and for a sweep."""

import math
from collections.abc import Iterator
from functools import cache

from msgspec.structs import replace

from agentd.agent.report import Grounds
from agentd.common.schema import ConfigError
from agentd.inference.verdicts import Verdict
from agentd.mission.radio import RadioSpec
from agentd.mission.spec import MissionSpec
from radio_emulator.radio.counters import RadioSummary
from radio_emulator.run.formats import AgentSummary, LogSummary, Summary
from radio_emulator.run.score import RunSetup
from radio_emulator.scenario import Scenario
from skyjury.report import beliefs as belief_charts
from skyjury.report import verdicts as team_charts
from skyjury.report import verdicts as verdict_charts
from skyjury.report.beliefs import Runs
from skyjury.report.history import History
from skyjury.report.maps import flown, likelihood_table, links, world_charts
from skyjury.report.page import Chart, Section
from skyjury.report.sweeps import sweep_charts
from skyjury.sweep.statistics import SweepAnalysis
from skyjury.terminal.tables import Table
from skyjury.terminal.text import UNVERIFIED, name_agents

# MERGED:
# The paragraph that opens a report's section on a run, or on a sweep.

_MOST_OUTAGES = 8


def describe_run(history: History) -> str:
    setup, last = history.setup, history.moments[-1].step
    text = describe_team(setup)
    if history.summary is None:
        text += f" The run has not finished: its trace ends at step {last:,}."
    elif last < setup.spec.steps:
        text += f" No agent has a record after step {last:,}."
    if history.sieve.thins:
        text += _describe_thinning(history)
    text += "".join(f" Warning: {warning}." for warning in setup.warnings())
    return text


def describe_sweep(findings: SweepAnalysis) -> str:
    design, rows = findings.design, sum(map(len, findings.rows.values()))
    teams = "draws its own routes and traitors" if design.random_teams else "has the same routes"
    text = (
        f"{design.seeds:,} seeds of {design.base.name}, under {design.base.spec.inference.title} "
        f"unless varied. Each seed {teams}."
    )
    if design.keys:
        text += f" Varied: {', '.join(design.keys)}."
    if rows < (total := design.seeds * len(design.settings)):
        text += f" The sweep has not finished: it has {rows:,} of {total:,} rows."
    return text


def describe_team(setup: RunSetup) -> str:
    return _describe_scenario(setup.scenario) if setup.scenario else _describe_sortie(setup)


def _describe_scenario(scenario: Scenario) -> str:
    traitors = ", ".join(f"agent {a.agent} ({a.attack})" for a in scenario.truth.adversaries)
    truth = f'The truth is "{scenario.truth.hypothesis}". ' if scenario.spec.problem else ""
    return (
        f"{_describe_mission(scenario.spec)} and seed {scenario.truth.seed}. {truth}"
        f"Compromised: {traitors or 'nobody'}.{_describe_outages(scenario)}"
    )


def _describe_mission(spec: MissionSpec) -> str:
    width, height = spec.grid_size
    grid = f" on a {width:,} × {height:,} grid" if spec.world else ""
    team = f"{len(spec.agents):,} agents{grid}"
    return f"{team}, for {spec.steps:,} steps, with f = {spec.inference.f}"


def _describe_outages(scenario: Scenario) -> str:
    outages = [
        f"agent {agent} from step {kill_step:,}"
        + (f" until {start_step:,}" if start_step and start_step <= scenario.spec.steps else "")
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


def _describe_sortie(setup: RunSetup) -> str:
    spec = setup.spec
    text = f"Merged from flight logs. {_describe_mission(spec)}, under {spec.inference.title}."
    if spec.problem:
        truth = setup.true_hypothesis
        text += (
            f' `merge` was told that "{truth}" is true.' if truth else " The truth is not known."
        )
    elif setup.compromised_from is None:
        text += (
            " Who was compromised is not known, so no verdict is judged. What each agent's log "
            "says is drawn, and any of them may lie."
        )
    else:
        compromised = list(setup.compromised_from)
        text += f" Compromised, as `merge` was told: {name_agents(compromised)}."
        text += " How and when is not known, so they count from the start." if compromised else ""
    if unverified := setup.unverified:
        text += (
            f" What is logged for {name_agents(unverified)} is unverified: no signature was "
            "checked against the operator's roster, so someone else could have written it."
        )
    if setup.unlogged:
        text += f" There is no log of {name_agents(setup.unlogged)}, whose beliefs are left out."
    return text


# MERGED:
# The tables of a merged run: what each agent concluded, and how its daemon and its log fared.


def _sortie_tables(history: History) -> list[Table]:
    tables = [_final_verdicts(history)]
    if summary := history.summary:
        tables += [_health(summary.agents), _logs(summary)]
    return [table for table in tables if table.rows]


def _final_verdicts(history: History) -> Table:
    rows: list[list[object]] = []
    unverified = set(history.setup.unverified)
    mission, problem = history.setup.mission, history.setup.spec.problem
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
    upheld, dismissed, undecided = mission.hypotheses.labels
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


def _logs(summary: Summary) -> Table:
    return Table(
        "The logs",
        ["agent", "first step", "last step", "steps with no record", "damaged lines", "signature"],
        [
            [
                g.agent,
                g.first_step,
                g.last_step,
                summary.steps + 1 - g.records,
                g.damaged_lines,
                _signature(g),
            ]
            for g in summary.logs or []
        ],
    )


def _signature(log: LogSummary) -> str:
    if log.verified:
        return "verified"
    return "unverified: `merge` had no --roster" if log.signed else "unverified: unsigned"


# MERGED:
# The tables of a run: its outcome, and what became of its frames.


def run_tables(history: History) -> list[Table]:
    setup = history.setup
    tables = [outcomes({setup.spec.inference.title: history})] if history.has_truth else []
    if setup.provenance:
        tables += _sortie_tables(history)
    elif history.summary:
        tables.append(_frames(setup.spec.radio, history.summary.radio))
    if setup.spec.problem:
        tables.append(likelihood_table(setup.spec.problem))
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


def _frames(spec: RadioSpec, radio: RadioSummary) -> Table:
    dropped = radio.dropped or {}
    fates = {"delivered": radio.delivered} | {why: n for why, n in dropped.items() if n}
    preset = f", and the preset {spec.preset}" if spec.preset else ""
    return Table(
        "What became of the frames",
        ["fate", "frames"],
        [[fate.replace("_", " "), count] for fate, count in fates.items()],
        note=f"Each counts once for each other agent. Propagation: {spec.model}{preset}.",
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
        if (unverified := history.setup.unverified)
    )
    return Section("The runs side by side", text, [outcomes(runs)], _comparison_charts(drawn))


def sweep_section(title: str, findings: SweepAnalysis, prefix: str = "") -> Section:
    return Section(
        title, describe_sweep(findings), findings.tables(), sweep_charts(findings), prefix
    )


def _run_charts(history: History, companions: bool) -> Iterator[Chart]:
    yield from _setting_charts(history)
    if not history.agents:
        return
    setup = history.setup
    alone = {setup.spec.inference.title: history}
    if history.has_beliefs:
        yield belief_charts.beliefs("belief", "Belief in the truth", alone)
        yield belief_charts.local_against_actual(history)
    yield from _verdict_charts(history)
    if companions and setup.scenario and _can_have_companions(history, setup.scenario):
        yield from _companion_charts(history, setup.scenario)
    elif _counts_case_one(history):
        yield belief_charts.case_one(alone)


def _setting_charts(history: History) -> Iterator[Chart]:
    setup = history.setup
    if not history.is_large:
        yield from world_charts(setup)
        is_unforeseen = setup.provenance or setup.spec.inference.hypotheses == "open"
        if is_unforeseen and setup.spec.world and history.visits:
            yield flown(history)
    elif setup.spec.world:
        yield team_charts.crowd_map(setup)
    if setup.mission.schedule:
        yield links(setup.mission, setup.mission.schedule)


def _verdict_charts(history: History) -> Iterator[Chart]:
    if history.is_large:
        yield team_charts.verdicts_reached(history)
        yield from filter(None, [team_charts.spreading(history)])
        return
    has_statuses = history.setup.spec.inference.hypotheses in ("joint", "factored")
    if history.setup.provenance or not has_statuses:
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
    return history.setup.spec.inference.algorithm != "witness" and not history.sieve.thins


def _comparison_charts(runs: Runs) -> Iterator[Chart]:
    if judged := {label: history for label, history in runs.items() if history.has_beliefs}:
        yield belief_charts.beliefs("beliefs", "Belief in the truth", judged)
    if counted := {k: h for k, h in runs.items() if _counts_case_one(h)}:
        yield belief_charts.case_one(counted)


def _companion_charts(history: History, scenario: Scenario) -> Iterator[Chart]:
    size, belief_size = len(scenario.spec.agents), math.prod(scenario.mission.hypotheses.shape)
    affordable = max(100, _COMPANION_WORK // (size * (1 + belief_size // 4096)))
    steps, own = max(1, min(history.moments[-1].step, affordable)), scenario.spec.inference

    @cache
    def under(algorithm: str, rule: str) -> Runs:
        inference = replace(own, algorithm=algorithm, rule=rule)
        if inference == own and not history.sieve.thins:
            return {scenario.spec.inference.title: history}
        companion = scenario.with_mission(inference=inference, steps=steps)
        return {f"{companion.spec.inference.title} (simulated)": History.simulated(companion)}

    remark = f"A simulated panel has this run's team and seed, for {steps:,} steps."
    algorithm = own.algorithm if own.algorithm_class.uses_rule else "adht"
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
