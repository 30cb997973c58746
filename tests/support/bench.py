"""A testbed whose programs a test starts by hand."""

import json
import socket
from pathlib import Path

from agentd.common.documents import to_toml
from skyjury.cluster.team import RunOptions, TeamFiles
from support.programs import started
from support.scenarios import bundled


def edit(path, old, new):
    """Replace the first `old` in a file, which must have one."""
    text = Path(path).read_text()
    assert old in text
    Path(path).write_text(text.replace(old, new, 1))


class Bench:
    """The config files of an emulator and its daemons, which a test starts one by one."""

    def __init__(self, stack, *overrides, scenario=None, **options):
        self._stack = stack
        scenario = scenario or bundled("five", "step_seconds=0.05", *overrides)
        Path("scenario.toml").write_text(to_toml(scenario.to_document()))
        files = TeamFiles(Path(), scenario, RunOptions(**options))
        # A bound socket that does not listen reserves the port, and the emulator can share it.
        placeholder = stack.enter_context(socket.socket())
        placeholder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        placeholder.bind(("127.0.0.1", 0))
        self.port = placeholder.getsockname()[1]
        address = f"127.0.0.1:{self.port}"
        files.emulator_config(Path("run"), scenario=Path("scenario.toml"), listen=address)
        for agent in scenario.mission.ids:
            files.daemon_config(agent, address)

    def start(self, program, name):
        log = self._stack.enter_context(Path(f"{name}.log").open("a"))  # noqa: SIM115
        return self._stack.enter_context(started(program, f"{name}.toml", stderr=log))

    def emulator(self):
        return self.start("radio-emulator", "emulator")

    def daemons(self, agents=range(5)):
        return [self.start("agentd", f"agent-{agent}") for agent in agents]


def summary():
    return json.loads(Path("run/summary.json").read_text())
