"""Measure the start-up and memory of one daemon of `five`, beside Python with numpy and aiohttp.

The daemon has the files that `skyjury run five` gives it, which have no HTTP API. It is then
measured again with an API. It has started when it logs "ready", as it asks to join a real emulator.
Its memory is its peak over the whole mission, in real time, with the other four daemons.
"""

import json
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from msgspec.structs import replace

from agentd.common.documents import to_toml
from agentd.daemon.config import ApiConfig, load_config
from benchmarks.speed.harness import BIN, Row, costs_in_turn, take_turns
from radio_emulator.scenario_file import load_scenario
from skyjury.cluster.supervisor import ChildProcess, stop_all
from skyjury.cluster.team import RunOptions, TeamFiles
from skyjury.options import find_scenario

_IMPORTS = "import sys, numpy, aiohttp; print('\"ready\"', file=sys.stderr)"
_BASELINE = [sys.executable, "-c", _IMPORTS]


def measure() -> Iterator[Row]:
    for name, api in [("a daemon", None), ("with its API", ApiConfig(listen="127.0.0.1:0"))]:
        with _team(api, peers=()) as daemon:
            contenders = (partial(_ms_until_ready, command) for command in (daemon, _BASELINE))
            ours, bare = take_turns(*contenders, rounds=21)
        yield Row(f"{name}: start-up", "ms", ours, bare, at_most=1.5)
        with _team(api, peers=range(1, 5)) as daemon:
            running, imported = costs_in_turn(daemon, _BASELINE, rounds=1)
        yield Row(f"{name}: peak memory", "MiB", running.peak_mib, imported.peak_mib, at_most=1.4)


@contextmanager
def _team(api: ApiConfig | None, peers: range | tuple[()]) -> Iterator[list[object]]:
    """Start the emulator and those peers, and yield the command that starts agent 0."""
    with TemporaryDirectory() as directory:
        home, source = Path(directory), find_scenario("five")
        files = TeamFiles(home, load_scenario(source), RunOptions(), state=None)
        config, log = files.write_emulator_config(home / "run", scenario=source), home / "team.log"
        children = [ChildProcess("the emulator", "radio_emulator", config, log)]
        try:
            address = json.loads(children[0].process.stdout.readline())["listening"]
            for agent in peers:
                children.append(
                    ChildProcess("a peer", "agentd", files.write_daemon_config(agent, address), log)
                )
            config = files.write_daemon_config(0, address)
            config.write_text(to_toml(replace(load_config(config), api=api)))
            yield [BIN / "agentd", config]
        finally:
            stop_all(children)


def _ms_until_ready(command: list[object]) -> float:
    began = time.perf_counter()
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        if not any('"ready"' in line for line in process.stderr):
            sys.exit(f"{command[0]} ended before it was ready")
        seconds = time.perf_counter() - began
        process.terminate()
    return 1000 * seconds
