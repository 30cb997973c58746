"""Making what a vehicle is given: its key, the roster and the mission."""

from collections.abc import Callable, Sequence
from pathlib import Path

import click
from nacl.signing import SigningKey, VerifyKey

from agentd.basics.errors import InputError, explain
from agentd.config import load_mission
from agentd.documents.files import read_toml, to_toml
from agentd.keys import load_key, load_roster, make_private, roster_text, save_key
from agentd.mission.plugins import own_sensor
from agentd.mission.spec import MissionSpec
from agentd.runtime.terminal import echo
from agentd.wire.signing import Roster
from radio_emulator.recording.directory import check_outside_runs
from radio_emulator.recording.disk import replace_file
from skyjury.flying.preflight import open_scenario
from skyjury.output.warnings import warn


def make_key(agent: int, out: Path) -> None:
    """A key that is there is never replaced. Its public half is written again."""
    check_outside_runs(out.parent)
    public, is_new = out.with_name(f"agent-{agent}.pub"), not out.exists()
    if public == out:
        raise InputError(f"{out} is for the public key; give --out another name, as in agent.key")
    key = SigningKey.generate() if is_new else load_key(out)
    _check_replaceable(public, load_roster, "a public key")
    if not is_new:
        make_private(out)
    else:
        try:
            out.parent.mkdir(parents=True, exist_ok=True)
            save_key(out, key)
        except OSError as error:
            raise InputError(f"cannot write {explain(error)}") from None
    _write(public, roster_text(Roster({agent: key.verify_key})))
    made = "Made" if is_new else "Kept the key that was in"
    echo(
        f"{made} {click.format_filename(out)}. It must never leave this vehicle.",
        f"Take {click.format_filename(public)} to `skyjury roster`.",
    )


def make_roster(public_keys: Sequence[Path], out: Path) -> None:
    roster: dict[int, VerifyKey] = {}
    origins: dict[int | VerifyKey, Path] = {}
    for path in public_keys:
        if "private_key" in read_toml(path):
            raise InputError(f"{path} is a private key; give the .pub file that is beside it")
        for agent, key in load_roster(path).agents.items():
            if agent in roster and roster[agent] != key:
                raise InputError(
                    f"{origins[agent]} and {path} give agent {agent} different keys; leave one out"
                )
            if agent not in roster and key in origins:
                raise InputError(
                    f"{origins[key]} and {path} give two agents the same key, so one liar could "
                    "speak as both; remove the key on one of them, and make a new one"
                )
            roster[agent], origins[agent], origins[key] = key, path, path
    _check_replaceable(out, load_roster, "a roster")
    _write(out, roster_text(Roster(dict(sorted(roster.items())))))
    echo(f"Wrote {click.format_filename(out)}, with agents {sorted(roster)}.")


def make_mission(source: str, overrides: Sequence[str], out: Path) -> None:
    _, scenario = open_scenario(source, overrides)
    _check_replaceable(out, load_mission, "a mission")
    _write(out, to_toml(scenario.mission.spec))
    warn_of_a_perfect_sensor(scenario.mission.spec)
    echo(f"Wrote {click.format_filename(out)}. Give every vehicle the same.")


def warn_of_a_perfect_sensor(mission: MissionSpec) -> None:
    """The default suits a simulation, where the model is true by construction."""
    faults = {"miss": "missed sighting", "clutter": "false sighting"}
    if not mission.sensor or own_sensor(mission):
        return
    how_many = "more than a rare" if all(agent.flight for agent in mission.agents) else "one"
    if ruled_out := [key for key in faults if not getattr(mission.sensor, key)]:
        warn(
            f"with {' and '.join(f'sensor.{key}' for key in ruled_out)} at 0, {how_many} "
            f"{' or '.join(map(faults.__getitem__, ruled_out))} can accuse a good vehicle; for a "
            "real sensor, --set at least its measured rate"
        )


def _check_replaceable(path: Path, read: Callable[[Path], object], kind: str) -> None:
    try:
        if path.exists():
            read(path)
    except InputError:
        raise InputError(f"{path} is there, and is not {kind}; move it, or use --out") from None


def _write(path: Path, text: str) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        replace_file(path, text.encode())
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
