"""The command line of `check`, `plan` and `generate`."""

import math
import sys
from pathlib import Path
from typing import Any, get_args

import click

from agentd.common.defaults import Attack
from skyjury.options import (
    SCENARIO_HELP,
    Decorator,
    choice,
    file_options,
    scenario_options,
    set_option,
)

# MERGED:
# The command line of `import`.


def _number(flag: str, metavar: str, least: float, most: float, **others: Any) -> Decorator:
    def refuse_nan(context: click.Context, option: click.Parameter, value: Any) -> Any:
        if any(map(math.isnan, value if option.multiple else [value or 0])):
            raise click.BadParameter("expected a number")
        return value

    kind = click.FloatRange(least, most)
    return click.option(flag, type=kind, metavar=metavar, callback=refuse_nan, **others)


@click.command("import")
@click.argument(
    "files", metavar="FILE...", type=click.Path(path_type=Path), nargs=-1, required=True
)
@click.option("--out", type=click.Path(path_type=Path), metavar="FILE", help="The scenario.")
@click.option("--force", is_flag=True, help="Move aside a file that is in the way.")
@click.option("--json", "as_json", is_flag=True, help="Only print each file's waypoints.")
@_number(
    "--speed",
    "M/S",
    0.1,
    1000,
    multiple=True,
    help="The simulated vehicles' speed: once, or for each FILE.",
)
@click.option(
    "--vehicle",
    type=click.Choice(["copter", "plane", "vtol"], case_sensitive=False),
    multiple=True,
    help="What flies them: once, or for each FILE.  [default: as the file says, or else copter]",
)
@click.option(
    "--home",
    metavar="LAT,LON[,ELEVATION]",
    multiple=True,
    help="Where they launch, in place of the file's home: once, or for each FILE.",
)
@click.option("--no-sensor", is_flag=True, help="The vehicles have only radios.")
@click.option("--origin", metavar="LAT,LON", help="The centre of the grid's south-west cell.")
@_number("--cell-metres", "METRES", 0.1, 100_000, help="The side of a cell.")
@_number("--step-seconds", "SECONDS", 0.01, 60, default=1.0, show_default=True, help="A step.")
@set_option
def import_(files: tuple[Path, ...], out: Path | None, as_json: bool, **flags: Any) -> None:
    """Make a scenario from missions, one for each vehicle.

    Each FILE is a QGroundControl plan, a Mission Planner waypoint file, or a flight log that
    holds its mission.
    """
    if as_json == bool(out):
        raise click.UsageError("give either --out FILE or --json")
    from skyjury.importer import run

    if out:
        run.import_missions(files, out, **flags)
    else:
        run.print_waypoints(files, flags["home"])


# MERGED:
# The command line of `check`, `plan` and `generate`.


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
    from skyjury.planning import run as commands

    sys.exit(0 if commands.check(scenario, overrides, search_steps) else 1)


@click.command(epilog=SCENARIO_HELP)
@scenario_options
@file_options
def plan(scenario: str, overrides: list[str], out: Path, force: bool) -> None:
    """Add detours to the routes until the team passes check."""
    from skyjury.planning import run as commands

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
    from skyjury.planning import run as commands

    commands.generate(**flags)
