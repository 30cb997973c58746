"""The command line of `check`, `plan` and `generate`."""

import sys
from pathlib import Path
from typing import Any, get_args

import click

from agentd.basics.defaults import Attack
from skyjury.options import (
    SCENARIO_HELP,
    choice,
    file_options,
    scenario_options,
    set_option,
)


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
