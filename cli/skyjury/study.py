"""The researcher's half of the command line: planning, sweeps and reports."""

import sys
from pathlib import Path
from typing import Any, get_args

import click

from agentd.basics.defaults import Attack
from skyjury.faults.cli import faults
from skyjury.options import (
    SCENARIO_HELP,
    choice,
    file_options,
    plugin_option,
    scenario_options,
    set_option,
    worker_options,
)

_DIRECTORY = click.Path(path_type=Path, file_okay=False)


@click.command(epilog=SCENARIO_HELP)
@scenario_options
@click.option(
    "--search-steps",
    type=click.IntRange(1, 10**10),
    metavar="N",
    help="For SDHT, how far to look for a step with peers enough in range.  [default: 200000]",
)
def check(scenario: str, overrides: list[str], search_steps: int | None) -> None:
    """Decide from the routes whether the team will converge.

    Exits with 0 if it will, and with 1 if it may not or that is not proven.
    """
    from skyjury.planning import commands

    sys.exit(0 if commands.check(scenario, overrides, search_steps) else 1)


@click.command(epilog=SCENARIO_HELP)
@scenario_options
@file_options
def plan(scenario: str, overrides: list[str], out: Path, force: bool) -> None:
    """Add detours to the routes until the team passes check."""
    from skyjury.planning import commands

    commands.plan(scenario, overrides, out, force)


@click.command()
@click.option(
    "--agents", type=click.IntRange(min=1), required=True, metavar="N", help="The team's size."
)
@click.option(
    "--seed",
    type=click.IntRange(0, 2**63 - 1),
    default=0,
    metavar="S",
    help="The same seed gives the same team.  [default: 0]",
)
@click.option(
    "--traitors",
    type=click.IntRange(min=0),
    metavar="N",
    help="How many are compromised.  [default: a fifth, or for over 16 agents one in 25]",
)
@choice("--attack", *get_args(Attack), help="What the traitors send.")
@click.option(
    "--density",
    type=click.FloatRange(0.001, 1000),
    metavar="D",
    help="Agents to each 7 × 7 cells, which is a sensor's window. It sets the grid's size.  "
    "[default: 1.5, or 4 for over 16 agents]",
)
@set_option
@file_options
def generate(**flags: Any) -> None:
    """Make a random team that passes check, and settles."""
    from skyjury.planning import commands

    commands.generate(**flags)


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
    "--out", type=_DIRECTORY, required=True, metavar="DIR", help="New, empty, or a sweep to resume."
)
@worker_options
def sweep(scenario: str, processes: int | None, scheduler: str | None, **flags: Any) -> None:
    """Simulate seeds × settings, and compare the settings."""
    from skyjury.sweep import commands
    from skyjury.sweep.workers import Workers

    commands.sweep(scenario, workers=Workers(processes, scheduler), **flags)


@click.command()
@click.argument(
    "sources", metavar="RUN...", nargs=-1, required=True, type=click.Path(path_type=Path)
)
@click.option(
    "--out",
    type=_DIRECTORY,
    metavar="DIR",
    help="Where to write it.  [default: RUN itself, or for several, report]",
)
@click.option(
    "--companions/--no-companions",
    default=True,
    help="For a lone run, simulate its team under the other algorithm and rule.  [default: on]",
)
@plugin_option
def report(sources: list[Path], out: Path | None, companions: bool) -> None:
    """Draw runs or sweeps, as a page and as figures."""
    from skyjury.extras import require_extra

    require_extra("report", "matplotlib", "a report")
    from skyjury.report import commands

    commands.report(sources, out, companions)


@click.command()
@click.option(
    "--out", type=_DIRECTORY, required=True, metavar="DIR", help="New, empty, or one to resume."
)
@click.option(
    "--teams",
    type=click.IntRange(1, 100_000),
    default=100,
    show_default=True,
    metavar="N",
    help="How many random teams each claim is measured on.",
)
@worker_options
def paper(out: Path, teams: int, processes: int | None, scheduler: str | None) -> None:
    """Rerun the paper's experiments, and test its claims."""
    from skyjury.extras import require_extra

    require_extra("report", "matplotlib", "a report")
    from skyjury.paper import commands
    from skyjury.sweep.workers import Workers

    commands.paper(out, teams, Workers(processes, scheduler))


COMMANDS = [check, plan, generate, sweep, report, paper, faults]
