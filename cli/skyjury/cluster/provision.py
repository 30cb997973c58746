"""Fresh keys and tokens, and the files from which a team's processes start."""

import os
import secrets
from dataclasses import dataclass
from pathlib import Path

from nacl.signing import SigningKey

from agentd.config import DaemonConfig, FeedConfig, LinkConfig
from agentd.defaults import JOIN_SECONDS, PATIENCE_SECONDS
from agentd.documents.files import to_toml
from agentd.errors import InputError
from agentd.keys import save_key, save_roster, write_private
from agentd.wire.testbed import Clock, Transport
from radio_emulator.scenario import Scenario
from radio_emulator.service.config import Detail, EmulatorConfig, Pass

_MISSION, _ROSTER = "mission.toml", "roster.toml"


@dataclass(frozen=True)
class RunOptions:
    clock: Clock = "realtime"
    transport: Transport = "udp"
    record: Detail = "normal"
    join_seconds: float = JOIN_SECONDS
    patience_seconds: float = PATIENCE_SECONDS


class TeamFiles:
    def __init__(self, home: Path, scenario: Scenario, options: RunOptions) -> None:
        """Write the mission, the roster and a key for each agent into `home`."""
        self._home, self._scenario, self._options = home, scenario, options
        mission = scenario.mission
        self._tokens = {agent: secrets.token_hex(16) for agent in mission.ids}
        keys = {agent: SigningKey.generate() for agent in mission.ids}
        for agent, key in keys.items():
            save_key(home / _key_name(agent), key)
        save_roster(home / _ROSTER, {agent: key.verify_key for agent, key in keys.items()})
        (home / _MISSION).write_text(to_toml(mission.spec), encoding="utf-8")

    def emulator_config(
        self, out: Path, *, scenario: Path | None = None, listen: str = "127.0.0.1:0"
    ) -> Path:
        """With no scenario file, `out` must be a run directory that has been claimed already."""
        config = EmulatorConfig(
            out=str(out.resolve()),
            scenario=str(scenario.resolve()) if scenario else None,
            listen=listen,
            clock=self._options.clock,
            record=self._options.record,
            join_seconds=self._options.join_seconds,
            patience_seconds=self._options.patience_seconds,
            agents=tuple(Pass(id=agent, token=token) for agent, token in self._tokens.items()),
        )
        return self._write("emulator.toml", config)

    def daemon_config(self, agent: int, emulator_address: str) -> Path:
        config = DaemonConfig(
            agent=agent,
            mission=_MISSION,
            roster=_ROSTER,
            key=_key_name(agent),
            link=LinkConfig(transport=self._options.transport),
            emulator=FeedConfig(
                address=emulator_address,
                token=self._tokens[agent],
                join_seconds=self._options.join_seconds,
                patience_seconds=self._options.patience_seconds,
            ),
            adversary=self._scenario.orders_for(agent),
        )
        return self._write(f"agent-{agent}.toml", config)

    def _write(self, name: str, config: DaemonConfig | EmulatorConfig) -> Path:
        write_private(self._home / name, to_toml(config))
        return self._home / name


def check_nameable(path: Path) -> None:
    """A config file is Unicode, and a path need not be."""
    try:
        os.path.realpath(path).encode()
    except UnicodeError:
        raise InputError(f"the full path of {path} is not valid UTF-8; use another --out") from None


def _key_name(agent: int) -> str:
    return f"agent-{agent}.key"
