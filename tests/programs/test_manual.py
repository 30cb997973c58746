"""The manual's examples work, and its reference tables are complete."""

import subprocess
import sys
from pathlib import Path

import pytest

from agentd.config import load_setup
from agentd.documents.schema import to_document
from agentd.wire.rejections import Reason
from radio_emulator.medium import Drop
from radio_emulator.recording.formats import AgentSummary, RadioSummary, Record, Summary
from skyjury.sweep.row import Results
from support.manual import REHEARSAL, blocks, run_script
from support.programs import ROOT, assert_right_verdicts, summary_of
from support.scenarios import bundled

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


SCRIPTS = {
    f"{page.stem}-{n}": script
    for page in PAGES
    for n, script in enumerate(blocks(page, "sh"))
    if not script.startswith("make ")
    and not (script == REHEARSAL or "--plugin" in script)  # which have tests of their own
}


@pytest.mark.parametrize("script", SCRIPTS.values(), ids=SCRIPTS)
def test_commands_run_as_written(script):
    run_script(script)


def test_the_example_scenario_finds_its_traitor():
    Path("example.toml").write_text(*blocks("docs/scenarios.md", "toml"))
    assert_right_verdicts(summary_of("sim", "example.toml"), compromised=(2,))


def test_the_example_that_writes_a_teams_files_gives_ones_that_load():
    subprocess.run([sys.executable, "-c", *blocks("docs/daemons.md", "python")], check=True)
    assert load_setup(Path("team/agent-4.toml")).feed.address == ("127.0.0.1", 7400)


def test_every_key_field_and_reason_is_documented():
    scenario = to_document(bundled("five"))
    tables = {name: keys for name, keys in scenario.items() if isinstance(keys, dict)}
    structs = Summary, AgentSummary, RadioSummary, Record
    names = {
        "scenarios": [f"{table}.{key}" for table, keys in tables.items() for key in keys],
        "run-directory": [*Drop, *(name for s in structs for name in s.__struct_fields__)],
        "wire": list(Reason),
        "sweeps": Results.__struct_fields__,
    }
    for page, expected in names.items():
        text = (ROOT / f"docs/{page}.md").read_text()
        assert [name for name in expected if f"`{name}`" not in text] == []
