"""`skyjury deploy`, as the command line has it."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

from agentd.basics.defaults import IMAGE, SLOW_JOIN_SECONDS
from agentd.basics.errors import InputError
from skyjury.options import (
    SCENARIO_HELP,
    baud_option,
    choice,
    process_options,
    record_options,
    scenario_options,
)

if TYPE_CHECKING:
    from radio_emulator.scenario import Scenario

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

    context = click.get_current_context()
    for parameter in context.command.params:
        if (name := parameter.name) in (_FOR_CONTAINERS if target == "systemd" else _FOR_SYSTEMD):
            if context.get_parameter_source(name) != ParameterSource.DEFAULT:
                flag = [*parameter.secondary_opts, *parameter.opts][0]
                raise InputError(f"{flag} is of no use to {target}; remove it")
            del flags[name]
    check_outside_runs(out)
    if target == "systemd":
        usage = _for_vehicles(scenario, overrides, out, **flags)
    else:
        usage = _for_containers(target, scenario, overrides, out, **flags)
    click.echo(click.format_filename(usage))


def _for_vehicles(source: str, overrides: list[str], out: Path, **flags: Any) -> str:
    from skyjury.deploy.systemd import FieldOptions, deploy_systemd

    return deploy_systemd(_open(source, overrides), FieldOptions(**flags), out)


def _for_containers(
    target: str,
    source: str,
    overrides: list[str],
    out: Path,
    image: str,
    page: int | None,
    **flags: Any,
) -> str:
    from radio_emulator.recording.size import Estimate, in_units
    from skyjury.deploy.compose import deploy_compose
    from skyjury.deploy.container import check_events, check_image
    from skyjury.deploy.kubernetes import deploy_kubernetes
    from skyjury.team import RunOptions

    if flags["transport"] == "serial":
        raise InputError("--transport serial is of no use to containers; use udp or http")
    if page and target != "compose":
        raise InputError("--page is for Compose; remove it, and use `kubectl port-forward`")
    check_image(image)
    scenario = _open(source, overrides)
    check_events(scenario)
    write = partial(deploy_compose, page_port=page) if target == "compose" else deploy_kubernetes
    options = RunOptions(join_seconds=SLOW_JOIN_SECONDS, **flags)
    usage = write(scenario, options, image, out)
    size = in_units(Estimate(scenario, options.recording).total_bytes())
    return (
        f"Wrote {out}. It holds private keys: do not share or commit it.\n"
        f"The run will take about {size} where the emulator records it.\n"
        "Build the image once, in Skyjury's source directory, where the containers can get it:\n"
        f"  docker build --file deploy/Dockerfile --tag {image} .\n{usage}"
    )


def _open(source: str, overrides: list[str]) -> "Scenario":
    from skyjury.flying.preflight import open_scenario

    _, scenario = open_scenario(source, overrides)
    if scenario.plugins:
        raise InputError(
            f"{source} needs {scenario.plugins[0]} from a plug-in, which a deployment would lack; "
            "fly it with `skyjury run`, or start the daemons by hand with SKYJURY_PLUGINS"
        )
    return scenario
