"""The command line of `merge`."""

from pathlib import Path

import click


@click.command()
@click.argument("logs", metavar="LOG...", nargs=-1, required=True, type=click.Path(path_type=Path))
@click.option(
    "--out",
    type=click.Path(path_type=Path),
    required=True,
    metavar="RUN",
    help="The run directory: new, empty or an earlier run.",
)
@click.option(
    "--roster",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Your own copy of the team's roster. Without it, every log is marked as unverified.",
)
@click.option(
    "--compromised",
    metavar="ID,ID|none",
    multiple=True,
    help="Who really was, if that is known. Without it, no verdict is judged.",
)
@click.option("--truth", metavar="NAME", help="Of named hypotheses, the one that was true.")
@click.option(
    "--start", metavar="TIME", help="Of logs of several sorties, take the one that started then."
)
def merge(
    logs: list[Path],
    out: Path,
    roster: Path | None,
    compromised: list[str],
    start: str | None,
    truth: str | None,
) -> None:
    """Merge the vehicles' flight logs into a run directory.

    A LOG is a file, or a directory that holds flight-*.jsonl at any depth.
    """
    from skyjury.merge import commands

    commands.merge(logs, out, compromised, start, truth, roster)
