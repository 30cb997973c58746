"""Making what a vehicle is given: its key, the roster and the mission."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

import click
from nacl.signing import SigningKey, VerifyKey

from agentd.basics.errors import InputError, explain
from agentd.common.files import irregular_kind, locked
from agentd.common.outputs import Authorship, StampedOutputs
from agentd.config import load_mission
from agentd.documents.files import read_toml, to_toml
from agentd.keys import load_key, load_roster, make_private, roster_text, save_key
from agentd.mission.plugins import own_sensor
from agentd.mission.spec import MissionSpec
from agentd.runtime.terminal import echo
from agentd.wire.signing import Roster
from radio_emulator.recording.directory import check_outside_runs
from skyjury.flying.preflight import open_scenario
from skyjury.output.warnings import warn


def make_key(agent: int, out: Path) -> None:
    """A key that is there is never replaced. Its public half is written again."""
    check_outside_runs(out.parent)
    public, outputs = out.with_name(f"agent-{agent}.pub"), _Outputs("keygen", _is_roster)
    if public == out:
        raise InputError(f"{out} is for the public key; give --out another name, as in agent.key")
    outputs.check(public)
    key, is_new = kept_or_new_key(out)
    outputs.write({public: roster_text(Roster({agent: key.verify_key})).encode()})
    made = "Made" if is_new else "Kept the key that was in"
    echo(
        f"{made} {click.format_filename(out)}. It must never leave this vehicle.",
        f"Take {click.format_filename(public)} to `skyjury roster`.",
    )


def kept_or_new_key(path: Path) -> tuple[SigningKey, bool]:
    """Return the key in this file, making it if there is none, and whether it is new."""
    with locked(path.parent, "key", wait=True):
        if kind := irregular_kind(path):
            raise InputError(f"{path} is {kind}, and not a file; move it, or name another")
        if path.exists() and path.stat().st_size:
            key = load_key(path)
            make_private(path)
            return key, False
        try:
            save_key(path, key := SigningKey.generate())
        except OSError as error:
            raise InputError(f"cannot write {explain(error)}") from None
    return key, True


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
    text = roster_text(Roster(dict(sorted(roster.items()))))
    _Outputs("roster", _is_roster).write({out: text.encode()})
    echo(f"Wrote {click.format_filename(out)}, with agents {sorted(roster)}.")


def make_mission(source: str, overrides: Sequence[str], out: Path) -> None:
    _, scenario = open_scenario(source, overrides)
    text = to_toml(scenario.mission.spec)
    _Outputs("mission", _is_written_mission).write({out: text.encode()})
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


class _Outputs(StampedOutputs):
    """Earlier releases stamped none of these files, so theirs are known by what they hold."""

    def __init__(self, command: str, is_of_its_kind: Callable[[Path], bool]) -> None:
        super().__init__(command, warn)
        self._is_of_its_kind = is_of_its_kind

    def authorship(self, path: Path) -> Authorship | None:
        if found := super().authorship(path):
            return found
        with suppress(InputError):
            if self._is_of_its_kind(path):
                return Authorship(self.command)
        return None


def _is_roster(path: Path) -> bool:
    return bool(load_roster(path))


def _is_written_mission(path: Path) -> bool:
    """A scenario written by hand may load as a mission too, but leaves out the defaults."""
    load_mission(path)
    document = read_toml(path)
    return document.keys() >= {"format", "steps", "step_seconds", "radio", "inference"}
