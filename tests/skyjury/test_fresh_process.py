"""Every command runs once in a fresh interpreter.

Commands import their work only when they are run. Most tests call them in a process that has
imported everything already, where a missing or circular import would go unseen.
"""

import subprocess
import sys
from pathlib import Path

import pytest

from skyjury.__main__ import skyjury as command_line
from support.field import Fleet
from support.flights import team
from support.mission_files import EXAMPLES
from support.programs import ROOT, run_program, skyjury
from support.testbed import replayed
from support.writers import WRITERS

COMMAND_WRITERS = [writer for writer in WRITERS if writer.name.split()[0] in command_line.commands]
OFFLINE_READERS = {
    "check": ["five"],
    "export": ["run"],
    "faults": ["--seeds=1", "--workers=1"],
    "review": ["team.toml", ROOT / "examples/flights/delivery-pause.csv"],
    "token": ["agent.key"],
}
ORDERS = {"excuse": [1], "reinstate": [1], "retask": [1, "mission.toml"], "revoke": [1]}


def test_no_command_is_left_out():
    written = {writer.name.split()[0] for writer in COMMAND_WRITERS}
    others = {"paper", "replay", "status"}  # `paper` is slow, and test_paper.py runs it afresh.
    assert {*written, *OFFLINE_READERS, *ORDERS, *others} == command_line.commands.keys()


def test_help_loads_no_library_that_only_the_commands_need():
    command = [sys.executable, "-X", "importtime", "-m", "skyjury", "--help"]
    report = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    loaded = {line.rpartition("|")[2].strip() for line in report.splitlines()}
    assert "click" in loaded
    assert not loaded & {"aiohttp", "asyncio", "matplotlib", "nacl", "numpy", "rich", "yaml"}


@pytest.mark.long
@pytest.mark.parametrize("writer", COMMAND_WRITERS, ids=lambda writer: writer.name)
def test_a_command_that_writes(writer, stack):
    writer.prepare(stack)
    run_program("skyjury", *writer.name.split(), *writer.second)
    assert all(list(Path().glob(output)) for output in writer.outputs)


@pytest.mark.long
@pytest.mark.parametrize("command", OFFLINE_READERS)
def test_a_command_that_reads(command):
    skyjury("sim", "five", "--set=steps=2", "--out=run")
    skyjury("import", EXAMPLES[2], "--out=team.toml")
    skyjury("keygen", "--agent=1")
    assert run_program("skyjury", command, *OFFLINE_READERS[command]).stdout


@pytest.mark.long
def test_the_commands_that_talk_to_a_vehicle(stack):
    fleet = Fleet(stack, scenario=team({"steps": 10**5}))
    fleet.start([0])
    fleet.schedule(0)
    assert "NO-GO" in run_program("skyjury", "status", fleet.host(0), status=1).stdout
    for command, arguments in ORDERS.items():
        run_program("skyjury", command, *arguments, fleet.host(0))
    assert len(fleet.get(0, "/status")["orders"]) == len(ORDERS)


@pytest.mark.long
def test_replay(stack):
    skyjury("sim", "five", "--set=steps=2", "--out=run")
    assert replayed(stack, "run").get("status")["last_step"] == 2
