"""Making what a vehicle is given: its key, the roster and the mission."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

import click
from nacl.signing import SigningKey, VerifyKey

from agentd.common.console import echo
from agentd.common.documents import read_toml, to_toml
from agentd.common.errors import InputError, explain
from agentd.common.files import irregular_kind, locked
from agentd.common.outputs import Authorship, StampedOutputs
from agentd.daemon.config import load_mission
from agentd.daemon.keys import load_key, load_roster, make_private, roster_text, save_key
from agentd.mission.plugins import plugin_sensor
from agentd.mission.spec import MissionSpec
from agentd.protocol.frames import Roster
from radio_emulator.run.directory import check_outside_runs
from skyjury.loading import open_scenario
from skyjury.terminal.text import warn


def make_key(agent: int | None, out: Path) -> None:
    """Make an agent's key or, with no agent, the operator's.

    A key that is there is never replaced. Its public half is written again.
    """
    check_outside_runs(out.parent)
    public = out.with_name("operator.pub" if agent is None else f"agent-{agent}.pub")
    if public == out:
        raise InputError(f"{out} is for the public key; give --out a name that ends in .key")
    outputs = _Outputs("keygen", _is_roster, can_be_made_again=False)
    outputs.check(public)
    key, is_new = kept_or_new_key(out)
    if agent is None:
        roster = Roster({}, key.verify_key)
        rule = "It signs orders, so it must never go on a vehicle."
    else:
        roster, rule = Roster({agent: key.verify_key}), "It must never leave this vehicle."
    outputs.write({public: roster_text(roster).encode()})
    made = "Made" if is_new else "Kept the key that was in"
    echo(
        f"{made} {click.format_filename(out)}. {rule}",
        f"Take {click.format_filename(public)} to `skyjury roster`.",
    )


def make_team_key(out: Path) -> None:
    check_outside_runs(out.parent)
    made = "Made" if kept_or_new_key(out)[1] else "Kept the key that was in"
    echo(f"{made} {click.format_filename(out)}. Give every vehicle a copy, as its team_key.")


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
    keys: dict[int | None, VerifyKey] = {}  # The operator's is under None.
    origins: dict[int | VerifyKey | None, Path] = {}
    for path in public_keys:
        if "private_key" in read_toml(path):
            raise InputError(f"{path} is a private key; give the .pub file that is beside it")
        given = load_roster(path)
        for owner, key in *given.agents.items(), (None, given.operator):
            if key is None or keys.get(owner) == key:
                continue
            if owner in keys:
                name = "the operator" if owner is None else f"agent {owner}"
                raise InputError(
                    f"{origins[owner]} and {path} give {name} different keys; leave one out"
                )
            if key in origins:
                owners = "two agents the same key, so one liar could speak as both"
                if owner is None or keys.get(None) == key:
                    owners = (
                        "the operator and an agent the same key, so that agent could give orders"
                    )
                raise InputError(
                    f"{origins[key]} and {path} give {owners}; remove the key on one of them, and "
                    "make a new one"
                )
            keys[owner], origins[owner], origins[key] = key, path, path
    agents = dict(sorted((owner, key) for owner, key in keys.items() if owner is not None))
    if not agents:
        raise InputError("none of those is a vehicle's key; give each vehicle's .pub file too")
    roster = Roster(agents, keys.get(None))
    _Outputs("roster", _is_roster).write({out: roster_text(roster).encode()})
    echo(f"Wrote {click.format_filename(out)}, with agents {list(agents)}.")
    warn_of_no_operator(roster)


def warn_of_no_operator(roster: Roster) -> None:
    if roster.operator is None:
        warn(
            "the roster has no operator's key, so the team can be given no order; to have one, run "
            "`skyjury keygen --operator`, and give operator.pub to `skyjury roster` too"
        )


def make_mission(source: str, overrides: Sequence[str], out: Path) -> None:
    _, scenario = open_scenario(source, overrides)
    text = to_toml(scenario.mission.spec)
    _Outputs("mission", _is_written_mission).write({out: text.encode()})
    warn_of_a_perfect_sensor(scenario.mission.spec)
    echo(f"Wrote {click.format_filename(out)}. Give every vehicle the same.")


def warn_of_a_perfect_sensor(mission: MissionSpec) -> None:
    """The default suits a simulation, where the model is true by construction."""
    faults = {"miss": "missed sighting", "clutter": "false sighting"}
    if not mission.sensor or plugin_sensor(mission):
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

    def __init__(
        self,
        command: str,
        is_of_its_kind: Callable[[Path], bool],
        *,
        can_be_made_again: bool = True,
    ) -> None:
        """The public half of another key cannot be, since its private key may be far away."""
        super().__init__(command, warn)
        self._is_of_its_kind, self._can_be_made_again = is_of_its_kind, can_be_made_again

    def authorship(self, path: Path) -> Authorship | None:
        if found := super().authorship(path):
            return found._replace(can_be_made_again=self._can_be_made_again)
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
