"""The command line of `deploy`."""

from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from agentd.basics.defaults import IMAGE
from agentd.basics.errors import InputError
from agentd.runtime.terminal import echo
from skyjury.options import (
    SCENARIO_HELP,
    baud_option,
    choice,
    process_options,
    record_options,
    scenario_options,
)

_FOR_CONTAINERS = {
    "record",
    "record_every",
    "space_check",
    "clock",
    "patience_seconds",
    "image",
    "page",
}
_FOR_SYSTEMD = {"addresses", "device", "baud", "roster", "start", "autopilot"}


@click.command(epilog=SCENARIO_HELP)
@click.argument(
    "target", type=click.Choice(["compose", "kubernetes", "systemd"], case_sensitive=False)
)
@scenario_options
@click.option(
    "--out",
    type=click.Path(path_type=Path, file_okay=False),
    required=True,
    metavar="DIR",
    help="Where to write the files. They include the team's private keys.",
)
@choice("--transport", "udp", "http", "serial", help="How frames travel. Serial is for systemd.")
@record_options
@process_options
@click.option(
    "--image",
    default=IMAGE,
    show_default=True,
    metavar="NAME",
    help="What deploy/Dockerfile was built as.",
)
@click.option(
    "--page",
    type=click.IntRange(1, 65_535),
    metavar="PORT",
    help="For Compose: publish the live page on this port of 127.0.0.1.",
)
@click.option(
    "--roster",
    type=click.Path(path_type=Path, dir_okay=False),
    metavar="FILE",
    help="For systemd: the keys that were made on the vehicles. Then none is made here.",
)
@click.option("--start", metavar="TIME", help="For systemd: the sortie's start, as for `sortie`.")
@click.option(
    "--address",
    "addresses",
    metavar="AGENT=HOST",
    multiple=True,
    help="For systemd: where a vehicle is. Give all, or none for multicast.",
)
@click.option("--device", metavar="PORT", help="For systemd: the radio's serial port.")
@baud_option
@click.option("--autopilot", metavar="SOURCE", help="For systemd: where each vehicle's is.")
def deploy(target: str, scenario: str, overrides: list[str], out: Path, **flags: Any) -> None:
    """Write the files that start a team in containers, or on vehicles."""
    from radio_emulator.recording.directory import check_outside_runs
    from skyjury.deploy import commands

    context = click.get_current_context()
    for parameter in context.command.params:
        if (name := parameter.name) in (_FOR_CONTAINERS if target == "systemd" else _FOR_SYSTEMD):
            if context.get_parameter_source(name) != ParameterSource.DEFAULT:
                flag = [*parameter.secondary_opts, *parameter.opts][0]
                raise InputError(f"{flag} is of no use to {target}; remove it")
            del flags[name]
    check_outside_runs(out)
    if target == "systemd":
        usage = commands.for_vehicles(scenario, overrides, out, **flags)
    else:
        usage = commands.for_containers(target, scenario, overrides, out, **flags)
    echo(*usage.split("\n"))
