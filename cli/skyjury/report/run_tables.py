"""The tables of a run: its outcome, and what became of its frames."""

from radio_emulator.recording.flight import Flight
from radio_emulator.recording.formats import RadioSummary, Summary
from radio_emulator.scenario import Scenario
from skyjury.output.tables import Table
from skyjury.output.words import method_of
from skyjury.report.belief_charts import Runs
from skyjury.report.flight_tables import flight_tables
from skyjury.report.history import History
from skyjury.report.problem_charts import likelihood_table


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
