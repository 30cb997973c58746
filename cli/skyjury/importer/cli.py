"""The command line of `import`."""

import math
from pathlib import Path
from typing import Any

import click

from skyjury.options import Decorator, set_option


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
