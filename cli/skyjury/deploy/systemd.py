"""`skyjury deploy systemd`: a config and a unit for each vehicle's companion computer."""

import re
import shlex
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import click
from nacl.signing import SigningKey

from agentd.basics.defaults import API_PORT, BAUD, LINK_PORT, MULTICAST
from agentd.basics.errors import InputError
from agentd.basics.start_time import format_start
from agentd.config import ApiConfig, AutopilotConfig, DaemonConfig, LinkConfig
from agentd.documents.files import to_toml
from agentd.keys import key_text, load_key, load_roster, roster_text
from agentd.links.link import Address
from agentd.mavlink.source import Source
from agentd.wire.encoding import encoded_bytes
from agentd.wire.pacing import Pacer
from agentd.wire.signing import SIGNATURE_BYTES, Roster
from agentd.wire.testbed import Transport
from radio_emulator.scenario import Scenario
from skyjury.deploy.directory import is_ours, remove_kits, write_files
from skyjury.field.files import warn_of_a_perfect_sensor
from skyjury.field.sortie import start_from
from skyjury.output.warnings import warn
from skyjury.team import AGENT_CONFIG, AGENT_KEY, MISSION, ROSTER, STATE

UNIT = "skyjury.service"

_HOME = "/etc/skyjury"
_DEVICE = re.compile(r"/dev/[\w./:+-]+", re.ASCII)  # nothing that a unit file would interpret
_MIB = 2**20

_UNIT = """\
[Unit]
Description=Skyjury agent {agent}
After=network.target
# It keeps trying: the radio or the network may come up long after the boot.
StartLimitIntervalSec=0

[Service]
Environment=PATH=/opt/skyjury/bin:/usr/local/bin:/usr/bin
ExecStart=/usr/bin/env agentd {home}/{config} --key %d/{key} --state %S/skyjury
SyslogIdentifier=agentd
Restart=on-failure
RestartSec=1

# Only root can read the key's file. The daemon gets a copy in memory, and can write only its state.
DynamicUser=yes
LoadCredential={key}:{home}/{key}
StateDirectory=skyjury
UMask=0077
{access}

NoNewPrivileges=yes
CapabilityBoundingSet=
ProtectSystem=strict
ProtectHome=yes
ProtectClock=yes
ProtectControlGroups=yes
ProtectHostname=yes
ProtectKernelLogs=yes
ProtectKernelModules=yes
ProtectKernelTunables=yes
ProtectProc=invisible
PrivateTmp=yes
LockPersonality=yes
MemoryDenyWriteExecute=yes
RestrictAddressFamilies=AF_INET AF_INET6 AF_UNIX
RestrictNamespaces=yes
RestrictRealtime=yes
RestrictSUIDSGID=yes
SystemCallArchitectures=native
SystemCallFilter=@system-service
SystemCallFilter=~@privileged
SystemCallErrorNumber=EPERM

# A core dump would hold the key.
LimitCORE=0
MemoryMax={memory_mib}M
TasksMax=64

[Install]
WantedBy=multi-user.target
"""


@dataclass(frozen=True)
class FieldOptions:
    transport: Transport = "udp"
    addresses: Sequence[str] = ()
    """Each `AGENT=HOST`. With none, UDP is multicast."""
    device: str | None = None
    baud: int | None = None
    roster: Path | None = None
    start: str | None = None
    autopilot: str | None = None


def deploy_systemd(scenario: Scenario, options: FieldOptions, out: Path) -> str:
    """Write the files, and say how to use them. The scenario's truth goes into none."""
    ids, links = scenario.mission.ids, _links(scenario, options)
    autopilot = _autopilot(options, scenario)
    keys = {} if options.roster else {agent: _key(out / _kit(agent) / AGENT_KEY) for agent in ids}
    roster = _given_roster(options.roster, ids) if options.roster else None
    shared = {
        MISSION: to_toml(scenario.mission.spec),
        ROSTER: roster_text(roster or {agent: key.verify_key for agent, key in keys.items()}),
    }
    start = None if options.start is None else format_start(start_from(options.start))
    public = {
        f"{_kit(agent)}/{name}": text
        for agent, link in links.items()
        for name, text in {
            **shared,
            AGENT_CONFIG: to_toml(_config(agent, link, start, autopilot)),
            UNIT: _unit(scenario, agent, link, autopilot),
        }.items()
    }
    write_files(out, public, {f"{_kit(a)}/{AGENT_KEY}": key_text(key) for a, key in keys.items()})
    remove_kits(kit for kit in out.glob("agent-*") if kit.name not in map(_kit, ids))
    warn_of_a_perfect_sensor(scenario.mission.spec)
    for warning in *_too_slow(scenario, links[ids[0]]), *_keys_left_in(out, ids, roster):
        warn(click.format_filename(warning))
    return _usage(out, ids[0], has_keys=bool(keys), has_start=start is not None)


def _links(scenario: Scenario, options: FieldOptions) -> dict[int, LinkConfig]:
    ids = scenario.mission.ids
    if options.transport == "serial":
        return dict.fromkeys(ids, _serial_link(options))
    if options.device or options.baud:
        raise InputError("--device and --baud need --transport serial; add that, or remove them")
    if options.transport == "udp" and not options.addresses:
        return dict.fromkeys(ids, LinkConfig(multicast=MULTICAST))
    places = _places(options.addresses, ids)
    if options.transport == "http" and any(p.port == API_PORT for p in places.values()):
        raise InputError(f"--address: port {API_PORT} is the API's; give the link another")
    return {
        agent: LinkConfig(
            transport=options.transport,
            listen=str(Address("::" if ":" in own.host else "0.0.0.0", own.port)),
            peers=tuple(str(place) for peer, place in places.items() if peer != agent),
        )
        for agent, own in places.items()
    }


def _serial_link(options: FieldOptions) -> LinkConfig:
    if options.addresses:
        raise InputError("--address is of no use to a serial radio; remove it")
    if not _DEVICE.fullmatch(options.device or ""):
        raise InputError("--device: name the radio's port on the vehicles, as in /dev/ttyUSB0")
    return LinkConfig(transport="serial", device=options.device, baud=options.baud or BAUD)


def _autopilot(options: FieldOptions, scenario: Scenario) -> Source | None:
    if options.autopilot is None:
        return None
    try:
        source = Source.parse(options.autopilot)
        if source.kind == "log" or (
            source.kind == "serial" and not _DEVICE.fullmatch(source.where)
        ):
            raise ValueError("name a port on the vehicles, as in udpin:14560 or /dev/ttyAMA0")
        if source.where == options.device:
            raise ValueError("that is the radio's port too")
        if scenario.world and not scenario.earth:
            raise ValueError("the scenario does not say where its grid is; add world.origin")
    except ValueError as error:
        raise InputError(f"--autopilot {options.autopilot}: {error}") from None
    return source


def _places(texts: Sequence[str], ids: Sequence[int]) -> dict[int, Address]:
    places: dict[int, Address] = {}
    for text in texts:
        agent, _, host = (part.strip() for part in text.partition("="))
        try:
            place = Address.parse(host if ":" in host.rpartition("]")[2] else f"{host}:{LINK_PORT}")
            if not (agent.isdecimal() and place.port):
                raise ValueError
        except ValueError:
            raise InputError(f"--address {text}: expected AGENT=HOST or AGENT=HOST:PORT") from None
        if int(agent) in places:
            raise InputError(f"--address {text}: agent {agent} is named twice; remove one")
        if place in places.values():
            raise InputError(f"--address {text}: two agents have that address; give each its own")
        places[int(agent)] = place
    if sorted(places) != list(ids):
        raise InputError(f"give --address AGENT=HOST for each of agents {list(ids)}, and no other")
    return dict(sorted(places.items()))


def _given_roster(path: Path, ids: Sequence[int]) -> Roster:
    if sorted(roster := load_roster(path)) != list(ids):
        raise InputError(f"{path} lists agents {sorted(roster)}, but the mission's are {list(ids)}")
    return roster


def _key(path: Path) -> SigningKey:
    """An agent that was deployed here before keeps its key."""
    return load_key(path) if path.is_file() and is_ours(path) else SigningKey.generate()


def _keys_left_in(out: Path, ids: Sequence[int], roster: Roster | None) -> Iterator[str]:
    """They are not removed, since a vehicle may be flying with one."""
    if roster and (left := [a for a in ids if (out / _kit(a) / AGENT_KEY).exists()]):
        yield (
            f"the directories of agents {left} still hold private keys, such as "
            f"{out / _kit(left[0]) / AGENT_KEY}; delete any that the roster does not list"
        )


def _too_slow(scenario: Scenario, link: LinkConfig) -> Iterator[str]:
    """At the worst, when all are in range of each other and share the air."""
    mission, baud = scenario.mission, link.baud
    belief_bytes = encoded_bytes(mission.hypotheses.shape, scenario.inference.encoding)
    team_bytes = len(mission.ids) * (belief_bytes + SIGNATURE_BYTES)
    if baud and (busy_ns := Pacer(baud).duration_ns(team_bytes)) > mission.step_ns:
        yield (
            f"at {baud} baud the team's beliefs take at least {busy_ns / 1e9:.2g} s, which is "
            "more than a step, so some will be skipped and clocks may seem wrong; raise --baud or "
            "step_seconds"
        )


def _config(
    agent: int, link: LinkConfig, start: str | None, autopilot: Source | None
) -> DaemonConfig:
    # On a network, `skyjury status` has to reach the API. Even so, only the vehicle may write.
    api = ApiConfig() if link.device else ApiConfig(listen=f"0.0.0.0:{API_PORT}")
    return DaemonConfig(
        agent=agent,
        start=start,
        mission=MISSION,
        roster=ROSTER,
        key=AGENT_KEY,
        state=STATE,
        link=link,
        api=api,
        autopilot=AutopilotConfig(source=str(autopilot)) if autopilot else None,
    )


def _unit(scenario: Scenario, agent: int, link: LinkConfig, autopilot: Source | None) -> str:
    devices = link.device, autopilot and autopilot.kind == "serial" and autopilot.where
    allowed = "".join(f"DeviceAllow={device} rw\n" for device in devices if device)
    ports = f"DevicePolicy=closed\n{allowed}SupplementaryGroups=dialout"
    return _UNIT.format(
        agent=agent,
        home=_HOME,
        config=AGENT_CONFIG,
        key=AGENT_KEY,
        access=ports if allowed else "PrivateDevices=yes",
        memory_mib=256 + 400 * encoded_bytes(scenario.mission.hypotheses.shape) // _MIB,
    )


def _usage(out: Path, first: int, *, has_keys: bool, has_start: bool) -> str:
    key = [f"sudo install -m 600 {AGENT_KEY} {_HOME}"] if has_keys else []
    start = (
        [] if has_start else [f"sudo /opt/skyjury/bin/skyjury sortie TIME {_HOME}/{AGENT_CONFIG}"]
    )
    commands = [
        f"sudo install -D -m 644 -t {_HOME} {AGENT_CONFIG} {MISSION} {ROSTER}",
        *key,
        f"sudo install -m 644 {UNIT} /etc/systemd/system",
        f"sudo systemctl daemon-reload && sudo systemctl enable --now {UNIT}",
        *start,
    ]
    keys = (
        "They hold private keys: do not share or commit them. It is safer to make each key on its\n"
        "vehicle with `skyjury keygen`, and to give --roster."
        if has_keys
        else f"Each vehicle's own key must be {_HOME}/{AGENT_KEY}."
    )
    return (
        f"Wrote a directory for each vehicle, such as {shlex.quote(str(out / _kit(first)))}.\n"
        f"{keys}\n"
        "On each vehicle, with Skyjury installed in /opt/skyjury, and in a copy of its directory:\n"
        + "\n".join(f"  {command}" for command in commands)
    )


def _kit(agent: int) -> str:
    return f"agent-{agent}"
