"""The `skyjury` command line. Each command imports what it needs, so that help comes at once."""

import signal
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import click

from agentd import __version__
from agentd.defaults import PATIENCE_SECONDS, limit_threads
from agentd.errors import SkyjuryError, explain
from skyjury.bundled import bundled_names

_SCENARIO_HELP = f"SCENARIO is a TOML file, or one of: {', '.join(bundled_names())}."


def _choice(flag: str, *choices: str, help: str) -> Callable[[Any], Any]:
    kind = click.Choice(choices, case_sensitive=False)
    return click.option(flag, type=kind, default=choices[0], show_default=True, help=help)


def _flight_options(command: Callable[..., None]) -> Callable[..., None]:
    options = [
        click.argument("scenario"),
        click.option(
            "--set",
            "overrides",
            metavar="KEY=VALUE",
            multiple=True,
            help="Change a key of the scenario, as in inference.rule=average. Repeatable.",
        ),
        click.option(
            "--out",
            type=click.Path(path_type=Path),
            metavar="DIR",
            help="The run directory: new, empty or an earlier run.  [default: runs/NAME-TIME]",
        ),
        _choice("--record", "normal", "full", help="With full, keep every belief vector."),
        click.option("--json", "as_json", is_flag=True, help="Print the summary as JSON."),
    ]
    for option in reversed(options):
        command = option(command)
    return command


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__)
def skyjury() -> None:
    """A leaderless team of UAVs works out which of its members are compromised.

    Try: skyjury run five
    """


@skyjury.command(epilog=_SCENARIO_HELP)
@_flight_options
@_choice("--clock", "realtime", "lockstep", help="With lockstep, each step waits for everyone.")
@_choice("--transport", "udp", "http", help="How frames travel to and from the emulator.")
@click.option(
    "--patience",
    "patience_seconds",
    type=click.IntRange(2, 86_400),
    default=PATIENCE_SECONDS,
    show_default=True,
    metavar="SECONDS",
    help="How long a process may be silent before the run fails.",
)
def run(
    scenario: str, overrides: list[str], out: Path | None, as_json: bool, **options: Any
) -> None:
    """Fly a scenario as real processes.

    Starts one agentd for each agent, and the radio emulator.
    """
    from skyjury.cluster.provision import RunOptions, check_nameable
    from skyjury.cluster.supervisor import run_cluster
    from skyjury.commands import fly

    check_nameable(out or Path())
    fly(scenario, overrides, out, as_json, partial(run_cluster, options=RunOptions(**options)))


@skyjury.command(epilog=_SCENARIO_HELP)
@_flight_options
def sim(scenario: str, overrides: list[str], out: Path | None, record: str, as_json: bool) -> None:
    """Fly a scenario in one process, on virtual time."""
    from skyjury.commands import fly, in_simulation

    fly(scenario, overrides, out, as_json, partial(in_simulation, full=record == "full"))


@skyjury.command()
@click.argument("run", type=click.Path(path_type=Path))
def export(run: Path) -> None:
    """Print a run's trace as JSON Lines."""
    from skyjury import commands

    commands.export(run)


def main() -> None:
    limit_threads()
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
