"""Who is given what: the keys, tokens and configs of a team, wherever it is to run."""

import hashlib
import secrets
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Literal, NamedTuple

from nacl.signing import SigningKey

from agentd.basics.defaults import BAUD, JOIN_SECONDS, PATIENCE_SECONDS
from agentd.config import DaemonConfig, FeedConfig, LinkConfig
from agentd.documents.files import check_readable, to_toml
from agentd.keys import key_text, roster_text
from agentd.mavlink.source import Source
from agentd.wire.signing import Roster
from agentd.wire.testbed import Clock, Transport
from radio_emulator.control.config import ControlConfig
from radio_emulator.recording.thinning import Recording
from radio_emulator.scenario import Scenario
from radio_emulator.service.config import (
    AutopilotConfig,
    BridgeConfig,
    Detail,
    EmulatorConfig,
    Pass,
)
from skyjury.autopilots import live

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
    autopilots: Mapping[int, Source] = field(default_factory=dict, hash=False)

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
            emulator=FeedConfig(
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
                Pass(id=agent, token=token) for agent, (_, token) in self.credentials.items()
            ),
            bridges=tuple(BridgeConfig(device=str(port), baud=options.baud) for port in devices),
        )
