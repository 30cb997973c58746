"""What `paper` does: run the experiments, and lay them out in the paper's order."""

from collections.abc import Iterator, Mapping
from pathlib import Path

from agentd.common.outputs import check_no_link
from agentd.runtime.terminal import echo
from radio_emulator.recording.claim import Claimant
from radio_emulator.recording.directory import RunDirectory
from radio_emulator.recording.thinning import Recording
from radio_emulator.scenario_file import load_scenario
from skyjury.bundled import find_scenario
from skyjury.flying.commands import in_simulation
from skyjury.output.tables import print_table
from skyjury.output.warnings import warn
from skyjury.output.words import method_of
from skyjury.paper.claims import baselines, claims
from skyjury.paper.experiments import RUNS, SWEEPS, Experiment
from skyjury.report import belief_charts, verdict_charts
from skyjury.report.content import Chart, Section
from skyjury.report.directory import check_page, write_report
from skyjury.report.history import History
from skyjury.report.prose import describe_team
from skyjury.report.run_tables import outcomes
from skyjury.report.sections import run_section, sweep_section
from skyjury.report.world_charts import world_charts
from skyjury.sweep.design import Design
from skyjury.sweep.directory import SweepDirectory
from skyjury.sweep.findings import Findings
from skyjury.sweep.runner import run_sweep
from skyjury.sweep.workers import Workers

_TITLE = "Byzantine-resilient distributed hypothesis testing, reproduced"
_CREDIT = (
    "The experiments are those of Wu, Carr, Bharadwaj, Xu and Topcu, “Byzantine-Resilient "
    "Distributed Hypothesis Testing With Time-Varying Network Topology”. Each claim is measured "
    "on random teams that meet the paper's conditions. A comparison counts as reproduced if the "
    "sign test over teams agrees with it at the 5% level."
)


def paper(out: Path, teams: int, workers: Workers) -> None:
    check_page(out, "paper")
    for kind, names in ("sweeps", SWEEPS), ("runs", RUNS):
        for name in names:
            check_no_link(out, out / kind / name)
    sweeps = {
        name: _sweep(experiment, teams, out / "sweeps" / name, workers)
        for name, experiment in SWEEPS.items()
    }
    echo("The paper's own cases, and the figures", err=True)
    runs = {name: _fly(out / "runs" / name, *recipe) for name, recipe in RUNS.items()}
    tables = [claims(sweeps)]
    tables += [baselines(SWEEPS[n].title, sweeps[n]) for n in ("baselines", "baselines-self")]
    sections = [Section("The claims", _CREDIT, tables), *_case_studies(runs)]
    sections += [sweep_section(SWEEPS[name].title, sweeps[name], f"{name}-") for name in sweeps]
    page = write_report(out, _TITLE, sections, "paper")
    for table in tables:
        print_table(table)
    echo(f"The report is {page}.")


def _sweep(experiment: Experiment, teams: int, out: Path, workers: Workers) -> Findings:
    echo(experiment.title, err=True)
    scenario = load_scenario(find_scenario(experiment.scenario), experiment.overrides)
    design = Design.of(scenario, teams, experiment.vary, random_teams=True)
    return Findings(design, run_sweep(design, SweepDirectory(out), workers))


def _fly(out: Path, name: str, *overrides: str) -> History:
    scenario, run = load_scenario(source := find_scenario(name), overrides), RunDirectory(out)
    with run.claim(scenario, source, Claimant("paper", warn, repeatable=True)):
        in_simulation(scenario, run, lambda _: None, Recording())
    return History.recorded(run)


def _case_studies(runs: Mapping[str, History]) -> Iterator[Section]:
    algorithms = {method_of(runs[name].scenario): runs[name] for name in ("sdht", "adht")}
    yield Section(
        "Five agents and a random liar",
        f"paper-five: {describe_team(runs['adht'].scenario)} The targets are the authors', and "
        "the paths between them ours. These routes fail the conditions for convergence.",
        [outcomes(algorithms)],
        _five_charts(algorithms),
        "five-",
    )
    rules = {
        f"{method_of(history.scenario)}, sigma {history.scenario.sight.sigma:g}": history
        for name, history in runs.items()
        if name.endswith(("-low", "-high"))
    }
    yield Section(
        "The two rules, under low and high noise",
        "paper-five again. Agent 3 now insists that agent 1 is the one compromised.",
        [outcomes(rules)],
        _noise_charts(rules, runs),
        "noise-",
    )
    title = "Twelve agents and two colluding liars"
    yield run_section(title, runs["twelve"], "twelve-", companions=False)


def _five_charts(algorithms: Mapping[str, History]) -> Iterator[Chart]:
    sdht, adht = algorithms.values()
    yield from world_charts(adht.scenario)
    yield belief_charts.beliefs("sdht-adht", "SDHT against ADHT", algorithms)
    yield belief_charts.case_one(algorithms)
    yield belief_charts.radar(sdht).under("sdht", "SDHT")
    yield belief_charts.radar(adht).under("adht", "ADHT")
    yield verdict_charts.timeline(adht).under("adht", "ADHT")


def _noise_charts(rules: Mapping[str, History], runs: Mapping[str, History]) -> Iterator[Chart]:
    yield belief_charts.beliefs("min-average", "The minimum against the average rule", rules)
    for noise in "low", "high":
        chart = belief_charts.local_against_actual(runs[f"min-{noise}"])
        yield chart.under(noise, f"{noise} noise")
