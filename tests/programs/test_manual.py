"""The manual's examples work, and its reference tables are complete."""

import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from agentd.config import DaemonConfig, load_setup
from agentd.documents.files import read_toml
from agentd.documents.schema import build, to_document
from agentd.mission.flight_plan import FlightSpec, LegSpec
from agentd.mission.link_budget import LinkBudget
from agentd.mission.terrain import ObstacleSpec
from agentd.wire.rejections import Reason
from radio_emulator.air.radio import EmulatedRadio
from radio_emulator.control.config import ControlConfig
from radio_emulator.drift import DriftSpec
from radio_emulator.events import EventSpec
from radio_emulator.medium import Drop
from radio_emulator.recording.formats import AgentSummary, RadioSummary, Record, Summary
from radio_emulator.standalone.network import Network, NodeSpec
from skyjury.sweep.row import Results
from support.manual import BLOCKS, example, run_script
from support.programs import ROOT, assert_right_verdicts, summary_of
from support.scenarios import bundled
from support.testbed import Emulator

SCRIPTS = {
    f"{block.page.stem}-{block.line}": block.text
    for block in BLOCKS
    if block.language == "sh" and not block.marks and not block.text.startswith("make ")
}


@pytest.mark.parametrize("script", SCRIPTS.values(), ids=SCRIPTS)
def test_commands_run_as_written(script):
    run_script(script)


def test_the_example_scenario_finds_its_traitor():
    Path("example.toml").write_text(example("four.toml"))
    assert_right_verdicts(summary_of("sim", "example.toml"), compromised=(2,))


def test_the_example_network_carries_a_line(stack):
    network = tomllib.loads(example("network"))
    nodes = [node | {"port": 0} for node in network.pop("nodes")]
    emulator = Emulator(stack, **network, nodes=nodes, control={"paused": True})
    one, two = emulator.attach(1), emulator.attach(2)
    one.send(b"hello\n")
    emulator.step()
    assert two.recv(9) == b"hello\n"


def test_the_radios_examples_load():
    budget, obstacle = tomllib.loads(example("budget")), tomllib.loads(example("obstacle"))
    assert round(build(LinkBudget, budget["radio"]["budget"]).range_metres()) == 278
    assert build(ObstacleSpec, *obstacle["world"]["obstacles"]).corners == ((4, 2), (4, 4))
    Path("links.csv").write_text(example("links.csv"))
    assert len(bundled("five", "radio.links=links.csv").radio.links) == 3


def test_the_examples_of_a_flight_an_own_radio_and_an_autopilot_load():
    flight = tomllib.loads(example("flight"))
    assert len(build(FlightSpec, flight["agents"]["flight"]).legs) == 3
    radio, autopilot = tomllib.loads(example("own-radio")), tomllib.loads(example("autopilot"))
    config = read_toml(ROOT / "tests/stored/team-format-1/agent-3.toml") | radio | autopilot
    assert build(DaemonConfig, config).own_radio.transport == "serial"


def test_the_example_that_writes_a_teams_files_gives_ones_that_load():
    subprocess.run([sys.executable, "-c", example("team-files")], check=True)
    assert load_setup(Path("team/agent-4.toml")).feed.address == ("127.0.0.1", 7400)


def _keys(*structs):
    return [name for struct in structs for name in struct.__struct_fields__]


def test_every_key_field_and_reason_is_documented():
    scenario = to_document(bundled("five"))
    tables = {name: keys for name, keys in scenario.items() if isinstance(keys, dict)}
    names = {
        "scenario radio": [f"{table}.{key}" for table, keys in tables.items() for key in keys],
        "radio scenario": [
            *map("radio.{}".format, _keys(EmulatedRadio)),
            *_keys(LinkBudget, EventSpec),
        ],
        "emulator": _keys(Network, NodeSpec),
        "scenario": [*_keys(FlightSpec, LegSpec), *map("drift.{}".format, _keys(DriftSpec))],
        "http": _keys(ControlConfig),
        "files": [*Drop, *_keys(Summary, AgentSummary, RadioSummary, Record, Results)],
        "wire": list(Reason),
    }
    for pages, expected in names.items():
        text = "".join((ROOT / f"docs/reference/{page}.md").read_text() for page in pages.split())
        assert [name for name in expected if not re.search(rf"`\[*{name}[\]`.]", text)] == []
