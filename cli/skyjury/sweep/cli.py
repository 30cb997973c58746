"""The command line of `sweep`."""

from typing import Any

import click

from skyjury.options import DIRECTORY, SCENARIO_HELP, scenario_options, worker_options


@click.command(epilog=SCENARIO_HELP)
@scenario_options
@click.option(
    "--seeds", type=click.IntRange(min=1), required=True, metavar="N", help="Run seeds 0 to N − 1."
)
@click.option(
    "--vary",
    metavar="KEY=A,B",
    multiple=True,
    help="Try each value of a key of the scenario, or of agents, liars or attack. Repeatable.",
)
@click.option("--random-teams", is_flag=True, help="Each seed draws its own routes and traitors.")
@click.option(
    "--out", type=DIRECTORY, required=True, metavar="DIR", help="New, empty, or a sweep to resume."
)
@worker_options
def sweep(scenario: str, processes: int | None, scheduler: str | None, **flags: Any) -> None:
    """Simulate seeds × settings, and compare the settings."""
    from skyjury.sweep import commands
    from skyjury.sweep.workers import Workers

    commands.sweep(scenario, workers=Workers(processes, scheduler), **flags)
