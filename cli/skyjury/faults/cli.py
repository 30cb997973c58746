"""The command line of `skyjury faults`."""

import sys

import click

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
    from skyjury.faults import commands

    if seed is not None:
        sys.exit(0 if commands.repeat(seed) else 1)
    start = first or 0
    sys.exit(0 if commands.search(range(start, start + (seeds or _DEFAULT_SEEDS)), workers) else 1)
