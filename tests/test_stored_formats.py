"""Files as each format's first release wrote them. Never edit them: they must keep opening."""

import json
import shutil

from nacl.signing import SigningKey

from agentd.config import load_setup
from agentd.documents.files import load
from radio_emulator.service.config import EmulatorConfig
from skyjury.sweep.directory import SweepDirectory
from skyjury.sweep.findings import Findings
from support.programs import ROOT, csv_rows, skyjury, summary_of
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


def test_a_sweep_in_format_one_still_opens_whole():
    sweep = SweepDirectory(STORED / "sweep-format-1")
    findings, rows = Findings(sweep.read_design(), sweep.read_rows()), csv_rows(sweep.results)
    for setting in findings.design.settings:
        stored = [row["settled_step"] for row in rows if (row["inference.algorithm"],) == setting]
        assert [str(r.settled_step or "") for r in findings.results(setting)] == stored != []
    skyjury("report", sweep.path, "--out", "report")
    assert len(csv_rows("report/figures/settling.csv")) == len(rows)
