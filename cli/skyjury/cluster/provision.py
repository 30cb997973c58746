"""Fresh keys and tokens, and the files from which a team's processes start on this machine."""

import os
from collections.abc import Iterable
from pathlib import Path

from agentd.basics.errors import InputError
from agentd.common.files import PRIVATE, real_path, write_file
from agentd.config import DaemonConfig, LinkConfig
from agentd.documents.files import to_toml
from agentd.keys import key_text
from radio_emulator.scenario import Scenario
from radio_emulator.service.config import EmulatorConfig
from skyjury.team import STATE, RunOptions, Team, key_name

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
