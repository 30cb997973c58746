"""The command line of `export` and `replay`."""

from pathlib import Path

import click

from skyjury.options import page_option


@click.command()
@click.argument("run", type=click.Path(path_type=Path))
def export(run: Path) -> None:
    """Print a run's trace as JSON Lines."""
    from skyjury.playback import commands

    commands.export(run)


@click.command()
@click.argument("run", type=click.Path(path_type=Path))
@page_option
def replay(run: Path, page: str) -> None:
    """Show a finished run in a browser, with a time slider."""
    from skyjury.playback import commands

    commands.replay(run, page)
