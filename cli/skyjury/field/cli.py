"""The field's part of the command line: keys, the mission, the start time and go or no-go."""

import sys
from pathlib import Path

import click

from agentd.basics.defaults import API_PORT
from skyjury.options import SCENARIO_HELP, Decorator, scenario_options

_FILE = click.Path(path_type=Path, dir_okay=False)


def _out(default: str, meaning: str) -> Decorator:
    def as_file(context: click.Context, option: click.Parameter, text: str) -> Path:
        is_directory = text.endswith("/") or Path(text).is_dir()
        return Path(text, default) if is_directory else Path(text)

    return click.option(
        "--out", default=default, callback=as_file, show_default=True, metavar="FILE", help=meaning
    )


@click.command()
@click.option("--agent", type=click.IntRange(0, 2**31 - 1), required=True, metavar="ID")
@_out("agent.key", "The private key. The public one goes beside it, as agent-ID.pub.")
def keygen(agent: int, out: Path) -> None:
    """Make a vehicle's key. Run it on the vehicle."""
    from skyjury.field import files

    files.make_key(agent, out)


@click.command()
@click.argument("public_keys", metavar="PUBLIC_KEY...", type=_FILE, nargs=-1, required=True)
@_out("roster.toml", "Where to write the roster.")
def roster(public_keys: tuple[Path, ...], out: Path) -> None:
    """Assemble the team's roster from the files that keygen wrote."""
    from skyjury.field import files

    files.make_roster(public_keys, out)


@click.command(epilog=SCENARIO_HELP)
@scenario_options
@_out("mission.toml", "Where to write the mission.")
def mission(scenario: str, overrides: list[str], out: Path) -> None:
    """Write the half of a scenario that vehicles may know."""
    from skyjury.field import files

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
    from skyjury.field.poll import poll_team

    sys.exit(0 if poll_team(vehicles or [f"127.0.0.1:{API_PORT}"], as_json, wait_seconds) else 1)


@click.command()
@click.argument("agent", type=click.IntRange(0, 2**31 - 1))
@click.argument("vehicles", metavar="[HOST[:PORT]]...", nargs=-1)
@click.option("--token", envvar="SKYJURY_TOKEN", show_envvar=True, help="The daemons' api.token.")
def excuse(agent: int, vehicles: tuple[str, ...], token: str | None) -> None:
    """Tell the team's daemons to stop judging AGENT, for the rest of the sortie.

    Exits with 1 unless every one has taken it. With no address, it tells this machine.
    """
    from skyjury.field.excuse import excuse_agent

    sys.exit(0 if excuse_agent(agent, vehicles or [f"127.0.0.1:{API_PORT}"], token) else 1)
