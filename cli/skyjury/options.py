"""The options that several commands share."""

from collections.abc import Callable
from functools import reduce
from pathlib import Path
from typing import Any

import click

from agentd.basics.defaults import BAUD, MAX_BAUD, MIN_BAUD, PATIENCE_SECONDS
from skyjury.bundled import bundled_names

SCENARIO_HELP = f"SCENARIO is a TOML file, or one of: {', '.join(bundled_names())}."

DIRECTORY = click.Path(path_type=Path, file_okay=False)

Decorator = Callable[[Any], Any]


def choice(flag: str, *choices: str, help: str) -> Decorator:
    kind = click.Choice(choices, case_sensitive=False)
    return click.option(flag, type=kind, default=choices[0], show_default=True, help=help)


def _together(*options: Decorator) -> Decorator:
    return lambda command: reduce(lambda inner, option: option(inner), reversed(options), command)


def _add_plugins(context: click.Context, option: click.Parameter, names: tuple[str, ...]) -> None:
    if names:
        from agentd.runtime.plugins import add_plugins

        add_plugins(names)


plugin_option = click.option(
    "--plugin",
    metavar="FILE",
    multiple=True,
    expose_value=False,
    callback=_add_plugins,
    help="A Python file or module with rules, attacks or sensor models of your own. Repeatable.",
)
set_option = _together(
    click.option(
        "--set",
        "overrides",
        metavar="KEY=VALUE",
        multiple=True,
        help="Change a key of the scenario, as in inference.rule=average. Repeatable.",
    ),
    plugin_option,
)
scenario_options = _together(click.argument("scenario"), set_option)
record_options = _together(
    choice("--record", "normal", "full", help="With full, keep every belief vector."),
    click.option(
        "--record-every",
        type=click.IntRange(1, 10**9),
        default=1,
        metavar="N",
        help="Keep every Nth step, the last, and each change of a verdict.  [default: 1]",
    ),
    click.option(
        "--space-check/--no-space-check",
        default=True,
        help="Refuse a run that would not fit on its disk.  [default: on]",
    ),
)
baud_option = click.option(
    "--baud",
    type=click.IntRange(MIN_BAUD, MAX_BAUD),
    metavar="RATE",
    help=f"The speed of every serial line.  [default: {BAUD}]",
)
page_option = click.option(
    "--page",
    metavar="[HOST:]PORT",
    default="127.0.0.1",
    help="Where to serve the page and its API.  [default: any free port on 127.0.0.1]",
)
flight_options = _together(
    scenario_options,
    record_options,
    click.option(
        "--out",
        type=click.Path(path_type=Path),
        metavar="DIR",
        help="The run directory: new, empty or an earlier run.  [default: runs/NAME-TIME]",
    ),
    click.option(
        "--autopilot",
        "autopilots",
        metavar="AGENT=SOURCE",
        multiple=True,
        help="Place an agent by MAVLink: a .tlog or, in real time, a port. Repeatable.",
    ),
    click.option("--capture", is_flag=True, help="Also record a pcap, and each step's links."),
    click.option("--json", "as_json", is_flag=True, help="Print the summary as JSON."),
)
process_options = _together(
    choice("--clock", "realtime", "lockstep", help="With lockstep, each step waits for everyone."),
    click.option(
        "--patience",
        "patience_seconds",
        type=click.IntRange(2, 86_400),
        default=PATIENCE_SECONDS,
        show_default=True,
        metavar="SECONDS",
        help="How long a process may be silent before the run fails.",
    ),
)
file_options = _together(
    click.option(
        "--out",
        type=click.Path(path_type=Path),
        required=True,
        metavar="FILE",
        help="Where to write the scenario.",
    ),
    click.option("--force", is_flag=True, help="Move aside a file that is in the way."),
)
worker_options = _together(
    click.option(
        "--workers",
        "processes",
        type=click.IntRange(1, 1024),
        metavar="N",
        help="How many processes simulate.  [default: one for each core]",
    ),
    click.option("--scheduler", metavar="ADDRESS", help="Simulate on this Dask cluster instead."),
)
