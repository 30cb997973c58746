"""Which tables and figures a report gives for a run, for several, and for a sweep."""

from collections.abc import Iterator
from functools import cache

from msgspec.structs import replace

from radio_emulator.scenario import Scenario
from skyjury.display import method_of
from skyjury.report import belief_charts, verdict_charts
from skyjury.report.belief_charts import Runs
from skyjury.report.content import Chart, Section
from skyjury.report.history import History
from skyjury.report.sweep_charts import sweep_charts
from skyjury.report.world_charts import world_charts
from skyjury.sweep.findings import Findings
from skyjury.tables import Table

_COMPANION_WORK = 30_000  # steps × small agents: some twenty seconds


def run_section(title: str, history: History, prefix: str = "", *, companions: bool) -> Section:
    """With `companions`, the same team is simulated under the other algorithm and rule."""
    scenario = history.scenario
    text = describe_team(scenario)
    if (last := history.moments[-1].step) < scenario.steps:
        text += f" The run has not finished: its trace ends at step {last:,}."
    text += "".join(f" Warning: {warning}." for warning in scenario.warnings())
    table = outcomes({method_of(scenario): history})
    return Section(title, text, [table], _run_charts(history, companions), prefix)


def comparison_section(runs: Runs) -> Section:
    judged = {label: history for label, history in runs.items() if history.agents}
    return Section("The runs side by side", "", [outcomes(runs)], _comparison_charts(judged))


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


def describe_team(scenario: Scenario) -> str:
    width, height = scenario.world.size
    traitors = ", ".join(f"agent {a.agent} ({a.attack})" for a in scenario.adversaries)
    return (
        f"{len(scenario.agents)} agents on a {width:,} × {height:,} grid, for {scenario.steps:,} "
        f"steps, with f = {scenario.inference.f} and seed {scenario.seed}. "
        f"Compromised: {traitors or 'nobody'}."
    )


def outcomes(runs: Runs) -> Table:
    rows: list[list[object]] = []
    for label, history in runs.items():
        score, yardsticks = history.score, history.yardsticks
        steps = [score.settled_step, score.verdict_step]
        steps += [yardsticks.local_settled_step, yardsticks.pooled_settled_step]
        rows.append(
            [label, *("never" if s is None else s for s in steps), len(score.false_verdicts)]
        )
    return Table(
        "Outcome",
        [
            *("run", "settled at step", "right verdicts at", "local beliefs settled at"),
            *("pooled belief settled at", "false verdicts"),
        ],
        rows,
    )


def _run_charts(history: History, companions: bool) -> Iterator[Chart]:
    yield from world_charts(history.scenario)
    if not history.agents:
        return
    alone = {method_of(history.scenario): history}
    yield belief_charts.beliefs("belief", "Belief in the truth", alone)
    yield belief_charts.local_against_actual(history)
    yield belief_charts.radar(history)
    yield verdict_charts.matrices(history)
    yield verdict_charts.timeline(history)
    if companions:
        yield from _companion_charts(history)
    else:
        yield belief_charts.case_one(alone)


def _comparison_charts(runs: Runs) -> Iterator[Chart]:
    if runs:
        yield belief_charts.beliefs("beliefs", "Belief in the truth", runs)
        yield belief_charts.case_one(runs)


def _companion_charts(history: History) -> Iterator[Chart]:
    scenario, size = history.scenario, len(history.scenario.agents)
    affordable = max(100, _COMPANION_WORK // (size * (1 + 2**size // 4096)))
    steps, own = max(1, min(history.moments[-1].step, affordable)), scenario.inference

    @cache
    def under(algorithm: str, rule: str) -> Runs:
        inference = replace(own, algorithm=algorithm, rule=rule)
        if inference == own:
            return {method_of(scenario): history}
        companion = replace(scenario, inference=inference, steps=steps)
        return {f"{method_of(companion)} (simulated)": History.simulated(companion)}

    remark = f"A simulated panel has this run's team and seed, for {steps:,} steps."
    algorithm = own.algorithm if scenario.is_resilient else "adht"
    algorithms = {**under("sdht", own.rule), **under("adht", own.rule)}
    yield belief_charts.beliefs("sdht-adht", "SDHT against ADHT", algorithms, remark)
    yield belief_charts.case_one(algorithms, remark)
    rules = {**under(algorithm, "min"), **under(algorithm, "average")}
    yield belief_charts.beliefs(
        "min-average", "The minimum against the average rule", rules, remark
    )
