"""The command line of `paper`."""

from pathlib import Path

import click

from skyjury.extras import require_extra
from skyjury.options import DIRECTORY, worker_options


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
    from skyjury.paper import commands
    from skyjury.sweep.workers import Workers

    commands.paper(out, teams, Workers(processes, scheduler))
