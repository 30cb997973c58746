"""The command line of `skyjury faults`."""

import sys
from pathlib import Path
from typing import Any

import click

from skyjury.options import (
    DIRECTORY,
    SCENARIO_HELP,
    page_option,
    plugin_option,
    require_extra,
    scenario_options,
    worker_options,
)

# MERGED:
# The command line of `export` and `replay`.


@click.command()
@click.argument("run", type=click.Path(path_type=Path))
def export(run: Path) -> None:
    """Print a run's trace as JSON Lines."""
    from skyjury import runs as commands

    commands.export(run)


@click.command()
@click.argument("run", type=click.Path(path_type=Path))
@page_option
def replay(run: Path, page: str) -> None:
    """Show a finished run in a browser, with a time slider."""
    from skyjury import runs as commands

    commands.replay(run, page)


# MERGED:
# The command line of `report`.


@click.command()
@click.argument(
    "sources", metavar="RUN...", nargs=-1, required=True, type=click.Path(path_type=Path)
)
@click.option(
    "--out",
    type=DIRECTORY,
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
    require_extra("report", "matplotlib", "a report")
    from skyjury.report import run as commands

    commands.report(sources, out, companions)


# MERGED:
# The command line of `sweep`.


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
    from skyjury.sweep import runner as commands
    from skyjury.workers import Workers

    commands.sweep(scenario, workers=Workers(processes, scheduler), **flags)


# MERGED:
# The command line of `paper`.


@click.command()
@click.option(
    "--out", type=DIRECTORY, required=True, metavar="DIR", help="New, empty, or one to resume."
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
    require_extra("report", "matplotlib", "a report")
    from skyjury import paper as commands
    from skyjury.workers import Workers

    commands.paper(out, teams, Workers(processes, scheduler))


# MERGED:
# The command line of `skyjury faults`.

_DEFAULT_SEEDS = 100
_SEED = click.IntRange(0, 2**62)


@click.command()
@click.option(
    "--seeds",
    type=click.IntRange(1, 10**9),
    metavar="N",
    help=f"How many seeds to run.  [default: {_DEFAULT_SEEDS}]",
)
@click.option("--first", type=_SEED, metavar="S", help="The first of them.  [default: 0]")
@click.option("--seed", type=_SEED, metavar="S", help="Run this one alone, and say what it draws.")
@click.option(
    "--workers",
    type=click.IntRange(1, 1024),
    default=1,
    show_default=True,
    metavar="N",
    help="How many processes simulate.",
)
def faults(seeds: int | None, first: int | None, seed: int | None, workers: int) -> None:
    """Test the guarantees under random attacks, crashes and radio faults.

    Exits with 1 at the first seed that violates one, and prints the command that repeats it.
    """
    if seed is not None and (seeds is not None or first is not None):
        raise click.UsageError("--seed runs one seed; leave out --seeds and --first")
    from skyjury.faults import run as commands

    if seed is not None:
        sys.exit(0 if commands.repeat(seed) else 1)
    start = first or 0
    sys.exit(0 if commands.search(range(start, start + (seeds or _DEFAULT_SEEDS)), workers) else 1)
