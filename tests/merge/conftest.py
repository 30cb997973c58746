import json
import re
import shutil
from pathlib import Path
from typing import NamedTuple

import pytest

from skyjury.merge import commands
from support.flight_logs import fly_with_logs
from support.programs import json_lines
from support.scenarios import bundled


class Merged(NamedTuple):
    summary: dict
    trace: list[dict]
    warnings: str

    def of(self, agent):
        return [record for record in self.trace if record["agent"] == agent]


@pytest.fixture
def merge(capsys):
    def merge(*sources, compromised="3", start=None):
        truth = [] if compromised is None else [compromised]
        commands.merge([Path(source) for source in sources or ["logs"]], Path("run"), truth, start)
        summary = json.loads(Path("run/summary.json").read_text())
        # Only the warnings about the logs. tests/files is about what becomes of an earlier run.
        warnings = re.sub("warning: moved the earlier run .*\n", "", capsys.readouterr().err)
        return Merged(summary, json_lines("run/trace.jsonl"), warnings)

    return merge


@pytest.fixture(scope="session")
def _sortie(tmp_path_factory):
    directory = tmp_path_factory.mktemp("sortie")
    fly_with_logs(bundled("five", "steps=30"), directory)
    return directory


@pytest.fixture
def clean(_sortie, merge):
    """Leaves the logs of `five` in logs/, for a test to spoil, and gives their merge."""
    shutil.copytree(_sortie, "logs")
    return merge()
