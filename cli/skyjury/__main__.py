"""The `skyjury` command line. Each command imports what it needs, so that help comes at once."""

import io
import signal
import sys
from functools import partial
from pathlib import Path
from typing import Any

import click

from agentd import __version__
from agentd.basics.errors import SkyjuryError, explain
from agentd.runtime.threads import limit_threads
from skyjury import study
from skyjury.deploy.cli import deploy
from skyjury.field import cli as field
from skyjury.merge.cli import merge
from skyjury.missions.cli import import_
from skyjury.options import (
    SCENARIO_HELP,
    baud_option,
    choice,
    flight_options,
    page_option,
    process_options,
)

_TRANSPORT_HELP = "How frames travel to and from the emulator."


@click.group(
    commands=[*study.COMMANDS, *field.COMMANDS, deploy, merge, import_],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(__version__)
def skyjury() -> None:
    """A leaderless team of UAVs works out which of its members are compromised.

    Try: skyjury run five
    """


@skyjury.command(epilog=SCENARIO_HELP)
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
    from skyjury.cluster.flags import run_options
    from skyjury.cluster.hardware import check_hardware, uses_serial
    from skyjury.cluster.provision import check_nameable
    from skyjury.cluster.supervisor import run_cluster
    from skyjury.commands import fly

    check_nameable(out or Path())
    options = run_options(**flags)
    pilot, check = partial(run_cluster, options=options), partial(check_hardware, options=options)
    serial, autopilots = uses_serial(options), options.autopilots
    fly(scenario, overrides, out, as_json, pilot, check=check, serial=serial, autopilots=autopilots)


@skyjury.command(epilog=SCENARIO_HELP)
@flight_options
def sim(scenario: str, overrides: list[str], out: Path | None, as_json: bool, **flags: Any) -> None:
    """Fly a scenario in one process, on virtual time."""
    from skyjury.autopilots import parse_autopilots
    from skyjury.commands import fly, in_simulation

    logs = parse_autopilots(flags["autopilots"], in_real_time=False)
    pilot = partial(in_simulation, full=flags["record"] == "full", capture=flags["capture"])
    fly(scenario, overrides, out, as_json, pilot, autopilots=logs)


@skyjury.command()
@click.argument("run", type=click.Path(path_type=Path))
def export(run: Path) -> None:
    """Print a run's trace as JSON Lines."""
    from skyjury import commands

    commands.export(run)


@skyjury.command()
@click.argument("run", type=click.Path(path_type=Path))
@page_option
def replay(run: Path, page: str) -> None:
    """Show a finished run in a browser, with a time slider."""
    from skyjury import commands

    commands.replay(run, page)


def main() -> None:
    limit_threads()
    if isinstance(sys.stdout, io.TextIOWrapper):  # a user's name for a hypothesis may not be ASCII
        sys.stdout.reconfigure(errors="backslashreplace")
    for number in signal.SIGINT, signal.SIGTERM:
        signal.signal(number, signal.default_int_handler)
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # as it is under nohup
        signal.signal(signal.SIGHUP, signal.default_int_handler)
    try:
        skyjury(prog_name="skyjury")
    except SkyjuryError as error:
        click.echo(f"error: {error}", err=True)
        sys.exit(error.exit_status)
    except OSError as error:
        sys.exit(f"error: {explain(error)}")


if __name__ == "__main__":
    main()
