"""The command line of `deploy`."""

from functools import partial
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from agentd.common.console import echo
from agentd.common.defaults import IMAGE
from agentd.common.errors import InputError
from skyjury.options import (
    SCENARIO_HELP,
    baud_option,
    choice,
    flight_options,
    page_option,
    process_options,
    record_options,
    scenario_options,
    set_option,
)

# MERGED:
# The command line of `run`, `sim` and `review`.

_TRANSPORT_HELP = "How frames travel to and from the emulator."


@click.command(epilog=SCENARIO_HELP)
@flight_options
@process_options
@choice("--transport", "udp", "http", "serial", help=_TRANSPORT_HELP)
@baud_option
@click.option(
    "--bit-error-rate",
    type=click.FloatRange(0, 0.01),
    default=0.0,
    metavar="RATE",
    help="With --transport serial, the chance that each bit is flipped, as in 1e-4.",
)
@click.option(
    "--outside",
    metavar="AGENT=PORT|udp",
    multiple=True,
    help="Leave an agent to other hardware, on a serial port or the network. Repeatable.",
)
@click.option(
    "--listen",
    metavar="HOST[:PORT]",
    default="127.0.0.1",
    show_default=True,
    help="The address of this machine at which daemons reach the emulator.",
)
@page_option
@click.option("--paused", is_flag=True, help="Wait at step 0 until resumed from the page.")
def run(scenario: str, overrides: list[str], out: Path | None, as_json: bool, **flags: Any) -> None:
    """Fly a scenario as real processes.

    Starts one agentd for each agent, and the radio emulator.
    """
    from radio_emulator.run.disk_space import SizeEstimate
    from skyjury.cluster.hardware import check_hardware, run_options, uses_serial
    from skyjury.cluster.supervisor import run_cluster
    from skyjury.cluster.team import check_nameable
    from skyjury.memory import require_for_testbed
    from skyjury.runs import fly

    check_nameable(out or Path())
    options = run_options(**flags)
    pilot, check = partial(run_cluster, options=options), partial(check_hardware, options=options)
    estimate = partial(SizeEstimate, recording=options.recording)
    fly(
        scenario,
        overrides,
        out,
        as_json,
        pilot,
        command="run",
        repeatable=options.clock == "lockstep" and not options.outside,
        require_memory=partial(
            require_for_testbed, outside=len(options.outside), full=options.recording.full
        ),
        estimate=estimate if options.space_check else None,
        check=check,
        serial=uses_serial(options),
        autopilots=options.autopilots,
    )


@click.command(epilog=SCENARIO_HELP)
@flight_options
def sim(scenario: str, overrides: list[str], out: Path | None, as_json: bool, **flags: Any) -> None:
    """Fly a scenario in one process, on virtual time."""
    from radio_emulator.run.disk_space import SizeEstimate
    from radio_emulator.run.trace import Recording
    from skyjury.loading import parse_autopilots
    from skyjury.memory import require_for_simulation
    from skyjury.runs import fly, in_simulation

    logs = parse_autopilots(flags["autopilots"], in_real_time=False)
    recording = Recording(flags["record"] == "full", flags["record_every"], flags["capture"])
    pilot = partial(in_simulation, recording=recording)
    estimate = (
        partial(SizeEstimate, recording=recording, has_logs=False) if flags["space_check"] else None
    )
    fly(
        scenario,
        overrides,
        out,
        as_json,
        pilot,
        command="sim",
        repeatable=True,
        require_memory=partial(require_for_simulation, full=recording.full),
        estimate=estimate,
        autopilots=logs,
    )


@click.command()
@click.argument("scenario")
@click.argument("log")
@click.option(
    "--agent",
    type=int,
    metavar="ID",
    help="Whose flight it is.  [default: the agent whose corridor it fits best]",
)
@set_option
@click.option("--json", "as_json", is_flag=True, help="Print the findings as JSON.")
def review(scenario: str, log: str, agent: int | None, overrides: list[str], as_json: bool) -> None:
    """Say how a recorded flight fared against its mission.

    LOG is a .tlog, an ArduPilot dataflash log, a PX4 ULog or a CSV track. The exit status is 1 if
    the vehicle left its mission.
    """
    from skyjury.review import print_review

    if not print_review(scenario, log, agent, overrides, as_json):
        click.get_current_context().exit(1)


# MERGED:
# The command line of `deploy`.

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
    from radio_emulator.run.directory import check_outside_runs
    from skyjury.deploy import run as commands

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
