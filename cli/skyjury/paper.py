"""`skyjury paper` reruns the paper's experiments, and tests each of its claims on random teams.

A claim that one method beats another is reproduced if the sign test over teams agrees at the 5%
level. A claim that one is never worse is reproduced only if no team is an exception.
"""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from agentd.common.console import echo
from agentd.common.outputs import check_no_link
from radio_emulator.run.directory import RunDirectory
from radio_emulator.run.reservation import Reservation, reserve
from radio_emulator.run.trace import Recording
from radio_emulator.scenario_file import load_scenario
from skyjury.options import find_scenario
from skyjury.report import beliefs, maps, verdicts
from skyjury.report.beliefs import Runs
from skyjury.report.history import History
from skyjury.report.page import Section, check_page, write_report
from skyjury.report.sections import describe_team, outcome_table, run_section
from skyjury.report.sweeps import sweep_section
from skyjury.runs import record_simulation
from skyjury.sweep.design import Design
from skyjury.sweep.directory import SweepDirectory, TrialResults
from skyjury.sweep.runner import run_sweep
from skyjury.sweep.statistics import (
    CONFIDENCE,
    Paired,
    SweepAnalysis,
    median,
    or_never,
    paired,
    settled_step,
    show_difference,
    show_median,
)
from skyjury.terminal.tables import Table, print_table
from skyjury.terminal.text import warn
from skyjury.workers import Workers

_TITLE = "Byzantine-resilient distributed hypothesis testing, reproduced"
_CREDIT = (
    "The experiments are those of Wu, Carr, Bharadwaj, Xu and Topcu, “Byzantine-Resilient "
    "Distributed Hypothesis Testing With Time-Varying Network Topology”. Each claim is measured "
    "on random teams that meet the paper's conditions. A comparison counts as reproduced if the "
    "sign test over teams agrees with it at the 5% level."
)
_SOONER = ("sooner", "later")
_FEWER = ("fewer", "more")

# The paper gives no sigma for its low and high noise, so these two are ours.
LOW_SIGMA, HIGH_SIGMA = "0.5", "5"

_FRAMING_AGENT_1 = ("adversaries.0.attack=fixed", "adversaries.0.accuse=[1]")
_BASELINES = ("liars=0,1", "inference.algorithm=adht,local,linear,loglinear")

RUNS = {
    "sdht": ("paper-five", "inference.algorithm=sdht"),
    "adht": ("paper-five",),
    **{
        f"{rule}-{noise}": (
            "paper-five",
            *_FRAMING_AGENT_1,
            f"inference.rule={rule}",
            f"sensor.sigma={sigma}",
        )
        for noise, sigma in (("low", LOW_SIGMA), ("high", HIGH_SIGMA))
        for rule in ("min", "average")
    },
    "twelve": ("paper-twelve",),
}
"""The paper's own cases. Each is a bundled scenario, followed by its overrides."""


class Experiment(NamedTuple):
    """A sweep over random teams, which pass `check` under its strictest setting."""

    title: str
    scenario: str
    overrides: tuple[str, ...]
    vary: tuple[str, ...]


SWEEPS = {
    "algorithms": Experiment(
        "SDHT against ADHT, on random teams of five",
        "five",
        ("inference.algorithm=sdht", "steps=400"),
        ("inference.algorithm=sdht,adht",),
    ),
    # The average rule needs five sources, so five agents must read themselves, as paper-five's do.
    "rules": Experiment(
        "The minimum against the average rule, on random teams of five",
        "paper-five",
        ("inference.rule=average", "adversaries.0.attack=fixed", "steps=200"),
        (f"sensor.sigma={LOW_SIGMA},{HIGH_SIGMA}", "inference.rule=min,average"),
    ),
    "collusion": Experiment(
        "Two colluding liars, in random teams of twelve", "twelve", ("steps=500",), ()
    ),
    "baselines": Experiment(
        "The baselines, with the paper's equations",
        "five",
        ("adversaries.0.attack=fixed", "steps=200"),
        _BASELINES,
    ),
    "baselines-self": Experiment(
        "The baselines, where agents read themselves too",
        "five",
        ("adversaries.0.attack=fixed", "steps=200", "sensor.observe_self=true"),
        _BASELINES,
    ),
}


def paper(out: Path, teams: int, workers: Workers) -> None:
    """Run or resume every experiment, write the report, and print its main tables."""
    check_page(out, "paper")
    for name in SWEEPS:
        check_no_link(out, out / "sweeps" / name)
    for name in RUNS:
        check_no_link(out, out / "runs" / name)
    sweeps = {
        name: _sweep(experiment, teams, out / "sweeps" / name, workers)
        for name, experiment in SWEEPS.items()
    }
    echo("The paper's own cases, and the figures", err=True)
    runs = {name: _simulate(out / "runs" / name, *recipe) for name, recipe in RUNS.items()}
    tables = [_claims_table(sweeps)]
    tables += [_baseline_table(SWEEPS[n].title, sweeps[n]) for n in ("baselines", "baselines-self")]
    sections = [Section("The claims", _CREDIT, tables), *_case_studies(runs)]
    sections += [sweep_section(SWEEPS[name].title, sweeps[name], f"{name}-") for name in sweeps]
    page = write_report(out, _TITLE, sections, "paper")
    for table in tables:
        print_table(table)
    echo(f"The report is {page}.")


def _sweep(experiment: Experiment, teams: int, out: Path, workers: Workers) -> SweepAnalysis:
    echo(experiment.title, err=True)
    scenario = load_scenario(find_scenario(experiment.scenario), experiment.overrides)
    design = Design.of(scenario, teams, experiment.vary, random_teams=True)
    return SweepAnalysis(design, run_sweep(design, SweepDirectory(out), workers))


def _simulate(out: Path, name: str, *overrides: str) -> History:
    source = find_scenario(name)
    scenario = load_scenario(source, overrides)
    run = RunDirectory(out)
    with reserve(run, scenario, source, Reservation("paper", warn, repeatable=True)):
        record_simulation(scenario, run, lambda _: None, Recording())
    return History.recorded(run)


def _claims_table(sweeps: Mapping[str, SweepAnalysis]) -> Table:
    algorithms, rules = sweeps["algorithms"], sweeps["rules"]
    collusion = sweeps["collusion"].results(())
    speed = algorithms.compare(("sdht",), ("adht",))
    case_one = algorithms.compare(("sdht",), ("adht",), lambda r: r.case_one_updates)
    low, high = (rules.compare((s, "min"), (s, "average")) for s in (LOW_SIGMA, HIGH_SIGMA))
    sharing = paired([(or_never(r.local_settled_step), settled_step(r)) for r in collusion])
    alone = sum(r.local_settled_step is not None for r in collusion)
    rows: list[list[object]] = [
        [
            "ADHT settles no later than SDHT.",
            _measured("ADHT", speed, _SOONER),
            judge(speed, lower=True, always=True),
        ],
        [
            "ADHT enters case one more often.",
            _measured("ADHT's count", case_one, _FEWER),
            judge(case_one, lower=False),
        ],
        [
            "The average rule does better under high noise.",
            _measured(f"At sigma {HIGH_SIGMA}, average", high, _SOONER),
            judge(high, lower=True),
        ],
        [
            "The average rule does worse under low noise.",
            _measured(f"At sigma {LOW_SIGMA}, average", low, _SOONER),
            judge(low, lower=False),
        ],
        [
            "Sharing beats local belief alone.",
            f"{_measured('Actual belief', sharing, _SOONER)} Local beliefs settled in {alone}.",
            judge(sharing, lower=True),
        ],
        ["Two colluding liars fail.", *_collusion_cells(collusion)],
    ]
    return Table(
        f"The paper's claims, each on {len(collusion):,} random teams",
        ["claim", "measured", "verdict"],
        rows,
        note="Brackets hold a 95% confidence interval. ∞ is where only one of the two settled.",
    )


def _baseline_table(title: str, sweep: SweepAnalysis) -> Table:
    algorithms = sweep.design.axes[1].values
    rows: list[list[object]] = []
    for algorithm in algorithms:
        honest, attacked = (sweep.results((liars, algorithm)) for liars in ("0", "1"))
        label = algorithm if honest[0].resilient else f"{algorithm} (not resilient)"
        cells = _settling_cells([r.settled_step for r in honest])
        rows.append([label, *cells, *_settling_cells([r.settled_step for r in attacked])])
    pooled: list[object] = ["pooled (the limit)"]
    for liars in ("0", "1"):  # The pooled belief is the same under every algorithm.
        results = sweep.results((liars, algorithms[0]))
        pooled += _settling_cells([r.pooled_settled_step for r in results])
    rows.append(pooled)
    return Table(
        f"{title}: median settling step",
        ["algorithm", "no liar", "never settled", "one fixed liar", "never settled"],
        rows,
    )


def judge(comparison: Paired, *, lower: bool, always: bool = False) -> str:
    """Return whether a comparison reproduces a claim.

    With `lower`, the claim is that the second of each pair is below the first. With `always`, it
    is that no pair is an exception.
    """
    agree, disagree = comparison.lower, comparison.higher
    if not lower:
        agree, disagree = disagree, agree
    if always and not disagree:
        return "reproduced"
    if comparison.p_value > 1 - CONFIDENCE:
        return "not reproduced: no clear difference"
    if disagree > agree:
        return "not reproduced: the reverse holds"
    return "reproduced on the whole, but not for every team" if always else "reproduced"


def _measured(subject: str, comparison: Paired, directions: tuple[str, str]) -> str:
    return (
        f"{subject}: {directions[0]} in {comparison.lower}, the same in {comparison.equal}, "
        f"{directions[1]} in {comparison.higher}. Median difference "
        f"{show_difference(comparison.difference)}; sign test p = {comparison.p_value:.1g}."
    )


def _collusion_cells(results: list[TrialResults]) -> tuple[str, str]:
    settled = sum(r.settled_step is not None for r in results)
    misled = sum(r.false_verdicts > 0 for r in results)
    measured = (
        f"{settled} of {len(results)} teams settled within {results[0].steps} steps, at a median "
        f"of {show_median(median(map(settled_step, results)))}. {misled} held a false verdict."
    )
    if misled:
        return measured, "not reproduced"
    return measured, "reproduced" if settled == len(results) else "nobody misled; not all settled"


def _settling_cells(steps: list[int | None]) -> tuple[str, int]:
    return show_median(median(map(or_never, steps))), steps.count(None)


def _case_studies(runs: Runs) -> Iterator[Section]:
    sdht, adht = runs["sdht"], runs["adht"]
    algorithms = {history.setup.spec.inference.title: history for history in (sdht, adht)}
    yield Section(
        "Five agents and a random liar",
        f"paper-five: {describe_team(adht.setup)} The targets are the authors', and "
        "the paths between them ours. These routes fail the conditions for convergence.",
        [outcome_table(algorithms)],
        [
            *maps.world_charts(adht.setup),
            beliefs.belief_chart("sdht-adht", "SDHT against ADHT", algorithms),
            beliefs.case_one_chart(algorithms),
            beliefs.radar_chart(sdht).under("sdht", "SDHT"),
            beliefs.radar_chart(adht).under("adht", "ADHT"),
            verdicts.timeline_chart(adht).under("adht", "ADHT"),
        ],
        "five-",
    )
    rules = {
        f"{history.setup.spec.inference.title}, sigma {sensor.sigma:g}": history
        for name, history in runs.items()
        if name.endswith(("-low", "-high")) and (sensor := history.setup.spec.sensor)
    }
    yield Section(
        "The two rules, under low and high noise",
        "paper-five again. Agent 3 now insists that agent 1 is the one compromised.",
        [outcome_table(rules)],
        [
            beliefs.belief_chart("min-average", "The minimum against the average rule", rules),
            beliefs.local_actual_chart(runs["min-low"]).under("low", "low noise"),
            beliefs.local_actual_chart(runs["min-high"]).under("high", "high noise"),
        ],
        "noise-",
    )
    title = "Twelve agents and two colluding liars"
    yield run_section(title, runs["twelve"], "twelve-", companions=False)
