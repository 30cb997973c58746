"""The command line of `report`."""

from pathlib import Path

import click

from skyjury.extras import require_extra
from skyjury.options import DIRECTORY, plugin_option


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
    from skyjury.report import commands

    commands.report(sources, out, companions)
