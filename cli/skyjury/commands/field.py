"""The command line of `merge`."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from agentd.common.console import echo
from agentd.common.defaults import API_PORT, MAX_HANDOVER_SECONDS
from skyjury.options import SCENARIO_HELP, Decorator, scenario_options

# MERGED:
# The field's part of the command line: keys, the mission, the start, go or no-go, and orders.

_FILE = click.Path(path_type=Path, dir_okay=False)


def _as_file(text: str, default: str) -> Path:
    is_directory = text.endswith("/") or Path(text).is_dir()
    return Path(text, default) if is_directory else Path(text)


def _out(default: str, meaning: str) -> Decorator:
    return click.option(
        "--out",
        default=default,
        callback=lambda context, option, text: _as_file(text, default),
        show_default=True,
        metavar="FILE",
        help=meaning,
    )


@click.command()
@click.option("--agent", type=click.IntRange(0, 2**31 - 1), metavar="ID", help="Whose key it is.")
@click.option("--operator", is_flag=True, help="Make the key that signs orders.")
@click.option("--team", is_flag=True, help="Make the key that encrypts the team's frames.")
@click.option(
    "--out",
    default=".",
    metavar="FILE",
    help="The private key's file.  [default: agent.key, operator.key or team.key]",
)
def keygen(agent: int | None, operator: bool, team: bool, out: str) -> None:
    """Make a vehicle's key on that vehicle, or the operator's or the team's on the ground."""
    if [agent is not None, operator, team].count(True) != 1:
        raise click.UsageError("give one of --agent ID, --operator and --team")
    from skyjury.field import provision as files

    if team:
        files.make_team_key(_as_file(out, "team.key"))
    else:
        files.make_key(agent, _as_file(out, "operator.key" if operator else "agent.key"))


@click.command()
@click.argument("public_keys", metavar="PUBLIC_KEY...", type=_FILE, nargs=-1, required=True)
@_out("roster.toml", "Where to write the roster.")
def roster(public_keys: tuple[Path, ...], out: Path) -> None:
    """Assemble the team's roster from the files that keygen wrote."""
    from skyjury.field import provision as files

    files.make_roster(public_keys, out)


@click.command(epilog=SCENARIO_HELP)
@scenario_options
@_out("mission.toml", "Where to write the mission.")
def mission(scenario: str, overrides: list[str], out: Path) -> None:
    """Write the half of a scenario that vehicles may know."""
    from skyjury.field import provision as files

    files.make_mission(scenario, overrides, out)


@click.command()
@click.argument("start")
@click.argument("configs", metavar="CONFIG...", type=_FILE, nargs=-1, required=True)
@click.option("--abandon", is_flag=True, help="Set it even if that ends a sortie in flight.")
def sortie(start: str, configs: tuple[Path, ...], abandon: bool) -> None:
    """Set the start time in daemons' configs, and print it.

    START is a time such as 2030-06-01T09:30:00Z, or a wait such as +90s or +5m. A daemon that is
    running takes it up by itself.
    """
    from skyjury.field.sortie import set_start

    set_start(start, configs, abandon=abandon)


@click.command()
@click.argument("vehicles", metavar="[HOST[:PORT]]...", nargs=-1)
@click.option("--json", "as_json", is_flag=True, help="Print the findings as JSON.")
@click.option(
    "--wait",
    "wait_seconds",
    type=click.IntRange(0, 86_400),
    default=0,
    metavar="SECONDS",
    help="Keep asking for this long, until it is go.",
)
def status(vehicles: tuple[str, ...], as_json: bool, wait_seconds: int) -> None:
    """Ask the team's daemons for a go or no-go.

    Exits with 0 for go, and with 1 for no-go. With no address, it asks this machine.
    """
    from skyjury.field.status import poll_team

    sys.exit(0 if poll_team(vehicles or [f"127.0.0.1:{API_PORT}"], as_json, wait_seconds) else 1)


@click.command()
@click.argument("key", type=_FILE, default="agent.key")
def token(key: Path) -> None:
    """Print the token with which a vehicle's other computers give it readings.

    KEY is the vehicle's private key. Run it on the vehicle.
    """
    from agentd.daemon.keys import load_key
    from agentd.protocol.frames import vehicle_token

    echo(vehicle_token(load_key(key)))


_ORDER_HELP = """One vehicle is enough, since the team passes the order on. Exits with 1 if none has
taken it. With no address, it tells this machine."""


def _order_command(*arguments: Decorator) -> Callable[[Callable[..., None]], click.Command]:
    """Declare a command that gives an order, with these parameters after AGENT."""
    parameters = [
        click.argument("agent", type=click.IntRange(0, 2**31 - 1)),
        *arguments,
        click.argument("vehicles", metavar="[HOST[:PORT]]...", nargs=-1),
        click.option(
            "--key",
            type=_FILE,
            default="operator.key",
            show_default=True,
            envvar="SKYJURY_OPERATOR_KEY",
            show_envvar=True,
            help="The operator's private key.",
        ),
        click.option(
            "--mission", type=_FILE, help="The team's.  [default: mission.toml beside the key]"
        ),
        click.option(
            "--roster", type=_FILE, help="The team's.  [default: roster.toml beside the key]"
        ),
        click.option(
            "--start", metavar="TIME", help="The sortie's start. It is needed before that time."
        ),
    ]

    def declare(function: Callable[..., None]) -> click.Command:
        for parameter in reversed(parameters):
            function = parameter(function)
        return click.command(epilog=_ORDER_HELP)(function)

    return declare


def _give_order(
    action: str,
    agent: int,
    vehicles: tuple[str, ...],
    key: Path,
    mission: Path | None,
    roster: Path | None,
    start: str | None,
    file: Path | None = None,
    handover_seconds: int = 0,
) -> None:
    from agentd.agent.orders import Action
    from skyjury.field.orders import Operator, give_order, read_task

    operator = Operator.load(key, mission, roster)
    task = read_task(file, operator.mission.spec, agent, handover_seconds) if file else None
    addresses = vehicles or [f"127.0.0.1:{API_PORT}"]
    sys.exit(0 if give_order(operator, Action(action), agent, addresses, start, task) else 1)


@_order_command()
def excuse(**parameters: Any) -> None:
    """Order the team to stop judging AGENT."""
    _give_order("excuse", **parameters)


@_order_command()
def reinstate(**parameters: Any) -> None:
    """Order the team to forget what AGENT has done, and judge it afresh."""
    _give_order("reinstate", **parameters)


@_order_command(
    click.argument("file", type=_FILE),
    click.option(
        "--handover-seconds",
        type=click.IntRange(0, MAX_HANDOVER_SECONDS),
        default=30,
        show_default=True,
        metavar="SECONDS",
        help="How long it is not judged, while you give its autopilot the mission.",
    ),
)
def retask(**parameters: Any) -> None:
    """Order the team to judge AGENT on the mission in FILE.

    FILE is any that `import` reads, or a team's mission in TOML. Skyjury only observes, so give
    the autopilot the same mission yourself.
    """
    _give_order("retask", **parameters)


@_order_command()
def revoke(**parameters: Any) -> None:
    """Order the team to ignore AGENT's key for the rest of the sortie."""
    _give_order("revoke", **parameters)


# MERGED:
# The command line of `merge`.


@click.command()
@click.argument("logs", metavar="LOG...", nargs=-1, required=True, type=click.Path(path_type=Path))
@click.option(
    "--out",
    type=click.Path(path_type=Path),
    required=True,
    metavar="RUN",
    help="The run directory: new, empty or an earlier run.",
)
@click.option(
    "--roster",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Your own copy of the team's roster. Without it, every log is marked as unverified.",
)
@click.option(
    "--compromised",
    metavar="ID,ID|none",
    multiple=True,
    help="Who really was, if that is known. Without it, no verdict is judged.",
)
@click.option("--truth", metavar="NAME", help="Of named hypotheses, the one that was true.")
@click.option(
    "--start", metavar="TIME", help="Of logs of several sorties, take the one that started then."
)
def merge(
    logs: list[Path],
    out: Path,
    roster: Path | None,
    compromised: list[str],
    start: str | None,
    truth: str | None,
) -> None:
    """Merge the vehicles' flight logs into a run directory.

    A LOG is a file, or a directory that holds flight-*.jsonl at any depth.
    """
    from skyjury.field import merge as commands

    commands.merge(logs, out, compromised, start, truth, roster)
