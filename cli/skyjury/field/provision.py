"""`keygen`, `roster` and `mission` make the three files that a vehicle is given.

A private key is made on the machine that will use it, and is never replaced. Only its public half
travels, as a roster of one, and `roster` joins those into the team's.
"""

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
from agentd.protocol.frames import Roster
from radio_emulator.run.directory import check_outside_runs
from skyjury.loading import open_scenario
from skyjury.terminal.text import warn


def make_key(agent: int | None, out: Path) -> None:
    """Make an agent's key or, with no agent, the operator's. Always write its public half."""
    check_outside_runs(out.parent)
    public = out.with_name("operator.pub" if agent is None else f"agent-{agent}.pub")
    if public == out:
        raise InputError(f"{out} is for the public key; give --out a name that ends in .key")
    outputs = _Outputs("keygen", _is_roster, can_be_made_again=False)
    outputs.check(public)
    key, outcome = _load_or_create_key(out)
    if agent is None:
        roster = Roster({}, key.verify_key)
        rule = "It signs orders, so it must never go on a vehicle."
    else:
        roster = Roster({agent: key.verify_key})
        rule = "It must never leave this vehicle."
    outputs.write({public: roster_text(roster).encode()})
    echo(f"{outcome} {rule}", f"Take {click.format_filename(public)} to `skyjury roster`.")


def make_team_key(out: Path) -> None:
    check_outside_runs(out.parent)
    _, outcome = _load_or_create_key(out)
    echo(f"{outcome} Give every vehicle a copy, as its team_key.")


def _load_or_create_key(path: Path) -> tuple[SigningKey, str]:
    """Return the key in this file or else a new one, and a sentence that says which it is."""
    with locked(path.parent, "key", wait=True):
        if kind := irregular_kind(path):
            raise InputError(f"{path} is {kind}, and not a file; move it, or name another")
        if path.exists() and path.stat().st_size:
            key = load_key(path)
            make_private(path)
            return key, f"Kept the key that was in {click.format_filename(path)}."
        key = SigningKey.generate()
        try:
            save_key(path, key)
        except OSError as error:
            raise InputError(f"cannot write {explain(error)}") from None
    return key, f"Made {click.format_filename(path)}."


def make_roster(public_keys: Sequence[Path], out: Path) -> None:
    """Join public keys into a roster. Refuse an owner with two keys, or a key with two owners."""
    keys: dict[int | None, VerifyKey] = {}  # The operator's is under None.
    origins: dict[int | VerifyKey | None, Path] = {}
    for path in public_keys:
        if "private_key" in read_toml(path):
            raise InputError(f"{path} is a private key; give the .pub file that is beside it")
        given = load_roster(path)
        for owner, key in [*given.agents.items(), (None, given.operator)]:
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
            keys[owner] = key
            origins[owner] = origins[key] = path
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
    mission = open_scenario(source, overrides).mission.spec
    _Outputs("mission", _is_written_mission).write({out: to_toml(mission).encode()})
    echo(f"Wrote {click.format_filename(out)}. Give every vehicle the same.")


class _Outputs(StampedOutputs):
    """Earlier releases stamped none of these files, so theirs are known by what they hold."""

    def __init__(
        self,
        command: str,
        is_unstamped_output: Callable[[Path], bool],
        *,
        can_be_made_again: bool = True,
    ) -> None:
        """An earlier public key cannot be made again, since its private key may be far away."""
        super().__init__(command, warn)
        self._is_unstamped_output = is_unstamped_output
        self._can_be_made_again = can_be_made_again

    def authorship(self, path: Path) -> Authorship | None:
        if found := super().authorship(path):
            return found._replace(can_be_made_again=self._can_be_made_again)
        with suppress(InputError):
            if self._is_unstamped_output(path):
                return Authorship(self.command)
        return None


def _is_roster(path: Path) -> bool:
    return bool(load_roster(path))


def _is_written_mission(path: Path) -> bool:
    """Return whether `mission` wrote this file. One written by hand would omit the defaults."""
    load_mission(path)
    return read_toml(path).keys() >= {"format", "steps", "step_seconds", "radio", "inference"}
