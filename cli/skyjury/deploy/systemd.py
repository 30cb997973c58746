"""`skyjury deploy systemd`: a config and a unit for each vehicle's companion computer."""

import shlex
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from nacl.signing import SigningKey

from agentd.basics.defaults import API_PORT
from agentd.basics.errors import InputError
from agentd.basics.start_time import format_start
from agentd.config import ApiConfig, AutopilotConfig, DaemonConfig, LinkConfig, load_config
from agentd.documents.files import to_toml
from agentd.keys import key_text, load_key, load_roster, roster_text
from agentd.mavlink.source import Source
from agentd.wire.pacing import Pacer
from agentd.wire.signing import SIGNATURE_BYTES, Roster
from radio_emulator.scenario import Scenario
from skyjury.deploy.directory import is_ours, kit_of, write_files
from skyjury.deploy.unit import HOME, UNIT, unit_text
from skyjury.deploy.wiring import FieldOptions, autopilot_of, links_of
from skyjury.field.files import warn_of_a_perfect_sensor, warn_of_no_operator
from skyjury.field.sortie import start_from
from skyjury.output.warnings import warn
from skyjury.team import AGENT_CONFIG, AGENT_KEY, MISSION, ROSTER, STATE

_OPERATOR = "operator"  # This directory stays on the ground.
_TEAM_KEY = "team.key"
_OPERATOR_KEY = f"{_OPERATOR}/operator.key"


def deploy_systemd(scenario: Scenario, options: FieldOptions, out: Path) -> str:
    """Write the files, and say how to use them. The scenario's truth goes into none."""
    ids, links = scenario.mission.ids, links_of(scenario, options)
    autopilot = autopilot_of(options, scenario)
    roster, keys = (_given_roster(options.roster, ids), {}) if options.roster else _keys(out, ids)
    shared = {MISSION: to_toml(scenario.mission.spec), ROSTER: roster_text(roster)}
    start = None if options.start is None else format_start(start_from(options.start))
    # Only claims say where a vehicle is, and only vehicles on flights make them.
    is_encrypted = scenario.has_flights and options.transport != "serial"
    team_key = _key(out / _OPERATOR / _TEAM_KEY) if is_encrypted else None
    public = {f"{_OPERATOR}/{name}": text for name, text in shared.items()}
    private = {name: key_text(key) for name, key in keys.items()}
    for agent, link in links.items():
        config = _config(agent, link, start or _earlier_start(out, agent), autopilot, is_encrypted)
        own = {AGENT_CONFIG: to_toml(config), UNIT: unit_text(scenario, config, autopilot)}
        public |= {f"{kit_of(agent)}/{name}": text for name, text in (shared | own).items()}
    if team_key:
        holders = _OPERATOR, *map(kit_of, ids)
        private |= {f"{holder}/{_TEAM_KEY}": key_text(team_key) for holder in holders}
    write_files(out, public, private)
    warn_of_no_operator(roster)
    warn_of_a_perfect_sensor(scenario.mission.spec)
    for warning in *_too_slow(scenario, links[ids[0]]), *(() if keys else _keys_left_in(out, ids)):
        warn(str(warning))
    return _usage(
        out, ids[0], has_keys=bool(keys), is_encrypted=is_encrypted, has_start=start is not None
    )


def _given_roster(path: Path, ids: Sequence[int]) -> Roster:
    roster = load_roster(path)
    if (listed := sorted(roster.agents)) != list(ids):
        raise InputError(f"{path} lists agents {listed}, but the mission's are {list(ids)}")
    return roster


def _keys(out: Path, ids: Sequence[int]) -> tuple[Roster, dict[str, SigningKey]]:
    """Return a roster, and its private keys by their paths."""
    paths = {agent: f"{kit_of(agent)}/{AGENT_KEY}" for agent in ids}
    keys = {path: _key(out / path) for path in (*paths.values(), _OPERATOR_KEY)}
    agents = {agent: keys[path].verify_key for agent, path in paths.items()}
    return Roster(agents, keys[_OPERATOR_KEY].verify_key), keys


def _key(path: Path) -> SigningKey:
    """Return the key that was deployed here before, or else a new one."""
    return load_key(path) if is_ours(path) else SigningKey.generate()


def _earlier_start(out: Path, agent: int) -> str | None:
    """Return the start that `sortie` has set here, on which a running daemon may depend."""
    with suppress(InputError):
        if is_ours(path := out / kit_of(agent) / AGENT_CONFIG):
            return load_config(path).start
    return None


def _keys_left_in(out: Path, ids: Sequence[int]) -> Iterator[str]:
    """They are not removed, since a vehicle may be flying with one."""
    if left := [a for a in ids if (out / kit_of(a) / AGENT_KEY).exists()]:
        yield (
            f"the directories of agents {left} still hold private keys, such as "
            f"{out / kit_of(left[0]) / AGENT_KEY}; delete any that the roster does not list"
        )


def _too_slow(scenario: Scenario, link: LinkConfig) -> Iterator[str]:
    """At the worst, when all are in range of each other and share the air."""
    mission, baud = scenario.mission, link.baud
    belief_bytes = mission.payload_bytes
    team_bytes = len(mission.ids) * (belief_bytes + SIGNATURE_BYTES)
    if baud and (busy_ns := Pacer(baud).duration_ns(team_bytes)) > mission.step_ns:
        yield (
            f"at {baud} baud the team's beliefs take at least {busy_ns / 1e9:.2g} s, which is "
            "more than a step, so some will be skipped and clocks may seem wrong; raise --baud or "
            "step_seconds"
        )


def _config(
    agent: int, link: LinkConfig, start: str | None, autopilot: Source | None, is_encrypted: bool
) -> DaemonConfig:
    # The operator has to reach the API. Even so, only the vehicle gives readings or sees positions.
    api = ApiConfig() if link.device else ApiConfig(listen=f"0.0.0.0:{API_PORT}")
    return DaemonConfig(
        agent=agent,
        start=start,
        mission=MISSION,
        roster=ROSTER,
        key=AGENT_KEY,
        team_key=_TEAM_KEY if is_encrypted else None,
        state=STATE,
        link=link,
        api=api,
        autopilot=AutopilotConfig(source=str(autopilot)) if autopilot else None,
    )


def _usage(out: Path, first: int, *, has_keys: bool, is_encrypted: bool, has_start: bool) -> str:
    secrets = [
        name for name, is_there in ((AGENT_KEY, has_keys), (_TEAM_KEY, is_encrypted)) if is_there
    ]
    start = (
        [] if has_start else [f"sudo /opt/skyjury/bin/skyjury sortie TIME {HOME}/{AGENT_CONFIG}"]
    )
    commands = [
        f"sudo install -D -m 644 -t {HOME} {AGENT_CONFIG} {MISSION} {ROSTER}",
        *(f"sudo install -m 600 {name} {HOME}" for name in secrets),
        f"sudo install -m 644 {UNIT} /etc/systemd/system",
        f"sudo systemctl daemon-reload && sudo systemctl enable --now {UNIT}",
        *start,
    ]
    keys = (
        "They hold private keys: do not share or commit them. It is safer to make each key on its\n"
        "vehicle with `skyjury keygen`, and to give --roster."
        if has_keys
        else f"Each vehicle's own key must be {HOME}/{AGENT_KEY}."
    )
    operator = shlex.quote(str(out / _OPERATOR))
    return (
        f"Wrote a directory for each vehicle, such as {shlex.quote(str(out / kit_of(first)))}.\n"
        f"{keys}\n"
        f"{operator} is for signing orders, and must go on no vehicle.\n"
        "On each vehicle, with Skyjury installed in /opt/skyjury, and in a copy of its directory:\n"
        + "\n".join(f"  {command}" for command in commands)
    )
