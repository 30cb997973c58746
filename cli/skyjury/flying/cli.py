"""The command line of `run`, `sim` and `review`."""

from functools import partial
from pathlib import Path
from typing import Any

import click

from skyjury.options import (
    SCENARIO_HELP,
    baud_option,
    choice,
    flight_options,
    page_option,
    process_options,
    set_option,
)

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
    from radio_emulator.recording.size import Estimate
    from skyjury.cluster.flags import run_options
    from skyjury.cluster.hardware import check_hardware, uses_serial
    from skyjury.cluster.provision import check_nameable
    from skyjury.cluster.supervisor import run_cluster
    from skyjury.flying.commands import fly
    from skyjury.memory import require_for_testbed

    check_nameable(out or Path())
    options = run_options(**flags)
    pilot, check = partial(run_cluster, options=options), partial(check_hardware, options=options)
    estimate = partial(Estimate, recording=options.recording)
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
    from radio_emulator.recording.size import Estimate
    from radio_emulator.recording.thinning import Recording
    from skyjury.autopilots import parse_autopilots
    from skyjury.flying.commands import fly, in_simulation
    from skyjury.memory import require_for_simulation

    logs = parse_autopilots(flags["autopilots"], in_real_time=False)
    recording = Recording(flags["record"] == "full", flags["record_every"], flags["capture"])
    pilot = partial(in_simulation, recording=recording)
    estimate = (
        partial(Estimate, recording=recording, has_logs=False) if flags["space_check"] else None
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
