"""Which tables and figures a report gives for a run, for several, and for a sweep."""

import math
from collections.abc import Iterator
from functools import cache

from msgspec.structs import replace

from agentd.documents.schema import BadKey
from radio_emulator.recording.flight import Flight
from radio_emulator.scenario import Scenario
from skyjury.output.words import method_of, name_agents
from skyjury.report import belief_charts, team_charts, verdict_charts
from skyjury.report.belief_charts import Runs
from skyjury.report.content import Chart, Section
from skyjury.report.history import History
from skyjury.report.problem_charts import links
from skyjury.report.prose import describe_run, describe_sweep
from skyjury.report.run_tables import outcomes, run_tables
from skyjury.report.sweep_charts import sweep_charts
from skyjury.report.world_charts import flown, world_charts
from skyjury.sweep.findings import Findings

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
