"""Files as each format's first release wrote them. Never edit them: they must keep opening."""

import json
import shutil

from nacl.signing import SigningKey

from agentd.config import load_setup
from agentd.documents.files import load
from radio_emulator.service.config import EmulatorConfig
from support.programs import ROOT, skyjury, summary_of
from support.scenarios import bundled

STORED = ROOT / "tests/stored"


def test_a_run_in_format_one_exports_whole_and_its_scenario_repeats_it():
    run = STORED / "run-format-1"
    assert skyjury("export", run).stdout == (run / "trace.jsonl").read_text()
    stored = json.loads((run / "summary.json").read_text())
    radio = summary_of("sim", run / "scenario.toml")["radio"]
    # A reason that is newer than the run must have dropped nothing.
    stored["radio"]["dropped"] = dict.fromkeys(radio["dropped"], 0) | stored["radio"]["dropped"]
    assert radio.items() >= stored["radio"].items()


def test_a_teams_files_in_format_one_still_load(tmp_path):
    team = shutil.copytree(STORED / "team-format-1", tmp_path / "team")
    # No private key is committed, so this one is written here, as format 1 has it.
    (team / "agent-3.key").write_text(f'format = 1\nprivate_key = "{"03" * 32}"\n')
    setup = load_setup(team / "agent-3.toml")
    assert (setup.agent, setup.orders.attack) == (3, "random")
    assert setup.key == SigningKey(b"\3" * 32)
    assert setup.mission.digest == bundled("five").mission.digest
    assert len(load(EmulatorConfig, team / "emulator.toml").agents) == 5
