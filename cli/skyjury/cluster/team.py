"""Fresh keys and tokens, and the files from which a team's processes start on this machine."""

import hashlib
import os
import secrets
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Literal, NamedTuple

from nacl.signing import SigningKey

from agentd.common.defaults import BAUD, JOIN_SECONDS, PATIENCE_SECONDS, Transport
from agentd.common.documents import check_readable, to_toml
from agentd.common.errors import InputError
from agentd.common.files import PRIVATE, real_path, write_file
from agentd.daemon.config import DaemonConfig, EmulatorClientConfig, LinkConfig
from agentd.daemon.keys import key_text, roster_text
from agentd.mavlink.source import AutopilotSource
from agentd.protocol.frames import Roster
from agentd.testbed.messages import Clock
from radio_emulator.run.trace import Recording
from radio_emulator.scenario import Scenario
from radio_emulator.server.config import (
    AgentToken,
    AutopilotConfig,
    BridgeConfig,
    Detail,
    EmulatorConfig,
)
from radio_emulator.web.control import ControlConfig
from skyjury.loading import live

# MERGED:
# Who is given what: the keys, tokens and configs of a team, wherever it is to run.

MISSION, ROSTER, AGENT_CONFIG, AGENT_KEY = "mission.toml", "roster.toml", "agent.toml", "agent.key"
STATE = "state"

Files = dict[str, str]
"""Texts, by the name of their file."""


def key_name(agent: int) -> str:
    return f"agent-{agent}.key"


@dataclass(frozen=True)
class RunOptions:
    clock: Clock = "realtime"
    transport: Transport = "udp"
    record: Detail = "normal"
    record_every: int = 1
    space_check: bool = True
    join_seconds: float = JOIN_SECONDS
    patience_seconds: float = PATIENCE_SECONDS
    baud: int = BAUD
    bit_error_rate: float = 0.0
    listen: str = "127.0.0.1:0"
    outside: Mapping[int, Path | Literal["udp"]] = field(default_factory=dict, hash=False)
    """The agents left to other hardware, each with the serial port or network that leads there."""
    capture: bool = False
    page: str = "127.0.0.1:0"
    paused: bool = False
    autopilots: Mapping[int, AutopilotSource] = field(default_factory=dict, hash=False)

    @property
    def recording(self) -> Recording:
        return Recording(self.record == "full", self.record_every, self.capture)


class Credentials(NamedTuple):
    key: SigningKey
    token: str

    @classmethod
    def fresh(cls) -> "Credentials":
        return cls(SigningKey.generate(), secrets.token_hex(16))


class Team:
    def __init__(
        self, scenario: Scenario, options: RunOptions, kept: Mapping[int, Credentials] | None = None
    ) -> None:
        """Each agent gets fresh credentials, unless it has some among those `kept`."""
        self.scenario, self.options = scenario, options
        self.credentials = {
            agent: (kept or {}).get(agent) or Credentials.fresh() for agent in scenario.mission.ids
        }

    @cached_property
    def public_files(self) -> Files:
        """What every daemon is given, and anyone may see."""
        roster = {agent: key.verify_key for agent, (key, _) in self.credentials.items()}
        mission = to_toml(self.scenario.mission.spec)
        check_readable(MISSION, mission.encode())
        return {MISSION: mission, ROSTER: roster_text(Roster(roster))}

    @property
    def control_token(self) -> str:
        """It lasts as long as the team's credentials do, and takes all of theirs to work out."""
        every = b"".join(bytes(key) + token.encode() for key, token in self.credentials.values())
        return hashlib.sha256(b"control" + every).hexdigest()[:32]

    def private_files(
        self, agent: int, link: LinkConfig, address: str | None, state: str | None = STATE
    ) -> Files:
        """What one daemon is given, beside the public files, and no other."""
        config = self.daemon_config(agent, AGENT_KEY, link, address, state)
        owners = {AGENT_KEY: agent} | {key_name(a): a for a in self.scenario.accomplices_of(agent)}
        keys = {name: key_text(self.credentials[owner].key) for name, owner in owners.items()}
        return {AGENT_CONFIG: to_toml(config), **keys}

    def daemon_config(
        self,
        agent: int,
        key_file: str,
        link: LinkConfig,
        address: str | None,
        state: str | None = STATE,
    ) -> DaemonConfig:
        return DaemonConfig(
            agent=agent,
            mission=MISSION,
            roster=ROSTER,
            key=key_file,
            lent_keys=tuple(map(key_name, self.scenario.accomplices_of(agent))) or None,
            state=state,
            link=link,
            emulator=EmulatorClientConfig(
                address=address,
                token=self.credentials[agent].token,
                join_seconds=self.options.join_seconds,
                patience_seconds=self.options.patience_seconds,
            ),
            adversary=self.scenario.attack_config_for(agent),
        )

    def emulator_config(
        self,
        out: str,
        scenario: str | None,
        listen: str,
        devices: Iterable[Path] = (),
        control: ControlConfig | None = None,
    ) -> EmulatorConfig:
        options = self.options
        autopilots = live(options.autopilots).items()  # logs are among the scenario's events
        return EmulatorConfig(
            autopilots=tuple(AutopilotConfig(agent=a, source=str(s)) for a, s in autopilots)
            or None,
            out=out,
            scenario=scenario,
            listen=listen,
            clock=options.clock,
            record=options.record,
            record_every=options.record_every if options.record_every > 1 else None,
            space_check=None if options.space_check else False,
            join_seconds=options.join_seconds,
            patience_seconds=options.patience_seconds,
            capture=options.capture,
            control=control or ControlConfig(listen=options.page, paused=options.paused),
            agents=tuple(
                AgentToken(id=agent, token=token) for agent, (_, token) in self.credentials.items()
            ),
            bridges=tuple(BridgeConfig(device=str(port), baud=options.baud) for port in devices),
        )


# MERGED:
# Fresh keys and tokens, and the files from which a team's processes start on this machine.

__all__ = ["RunOptions", "TeamFiles", "check_nameable"]


class TeamFiles:
    def __init__(
        self, home: Path, scenario: Scenario, options: RunOptions, state: str | None = STATE
    ) -> None:
        """Write the mission, the roster and a key for each agent into `home`."""
        self._home, self._options, self._team = home, options, Team(scenario, options)
        self._state = state
        for agent, (key, _) in self._team.credentials.items():
            _write_temporary(home / key_name(agent), key_text(key))
        for name, text in self._team.public_files.items():
            _write_temporary(home / name, text)

    def emulator_config(
        self,
        out: Path,
        *,
        scenario: Path | None = None,
        listen: str = "127.0.0.1:0",
        devices: Iterable[Path] = (),
    ) -> Path:
        """With no scenario file, `out` must be a run directory that has been claimed already."""
        source, ports = str(real_path(scenario)) if scenario else None, map(Path.absolute, devices)
        config = self._team.emulator_config(str(real_path(out)), source, listen, ports)
        return self._write("emulator.toml", config)

    def daemon_config(self, agent: int, emulator_address: str, device: Path | None = None) -> Path:
        """Over the serial transport, the daemon has `device` in place of the address."""
        if self._options.transport == "serial":
            link, address = self._serial_link(device), None
        else:
            link, address = LinkConfig(transport=self._options.transport), emulator_address
        config = self._team.daemon_config(agent, key_name(agent), link, address, self._state)
        return self._write(f"agent-{agent}.toml", config)

    def kit(self, agent: int, emulator_address: str | None) -> Path:
        """A directory with all that a daemon needs elsewhere: by UDP or, given None, by serial."""
        link = LinkConfig() if emulator_address else self._serial_link(device=None)
        team, kit = self._team, self._home / f"agent-{agent}"
        kit.mkdir(mode=0o700)
        files = team.public_files | team.private_files(agent, link, emulator_address)
        for name, text in files.items():
            _write_temporary(kit / name, text)
        return kit

    def _serial_link(self, device: Path | None) -> LinkConfig:
        port = str(device.absolute()) if device else None
        return LinkConfig(transport="serial", device=port, baud=self._options.baud)

    def _write(self, name: str, config: DaemonConfig | EmulatorConfig) -> Path:
        _write_temporary(self._home / name, to_toml(config))
        return self._home / name


def _write_temporary(path: Path, text: str) -> None:
    write_file(path, text.encode(), mode=PRIVATE, fsync=False)


def check_nameable(path: Path) -> None:
    """A config file is Unicode, and a path need not be."""
    try:
        os.path.realpath(path).encode()
    except UnicodeError:
        raise InputError(f"the full path of {path} is not valid UTF-8; use another --out") from None
