import json
import math
import re
import shutil
from pathlib import Path
from typing import NamedTuple

import pytest

from skyjury.field.merge import merge as merge_logs
from support.flight_logs import simulate_with_logs, write_roster
from support.programs import json_lines
from support.scenarios import bundled


class Merged(NamedTuple):
    """This is what one merge wrote and printed."""

    summary: dict
    trace: list[dict]
    warnings: str
    printed: str

    def of(self, agent):
        return [record for record in self.trace if record["agent"] == agent]


@pytest.fixture
def merge(capsys):
    def merge(*sources, compromised="3", start=None, roster=True):
        truth = [] if compromised is None else [compromised]
        paths = [Path(source) for source in sources or ["logs"]]
        ids = range(5) if roster is True else roster
        merge_logs(paths, Path("run"), truth, start, roster=ids and write_roster(ids))
        summary = json.loads(Path("run/summary.json").read_text())
        printed, warnings = capsys.readouterr()
        # Keep only the warnings about the logs, and not those about an earlier run.
        warnings = re.sub("warning: moved the earlier run .*\n", "", warnings)
        return Merged(summary, json_lines("run/trace.jsonl"), warnings, printed)

    return merge


@pytest.fixture(scope="session")
def sorties(tmp_path_factory):
    """Return a directory with the logs of one sortie in signed/, and again in unsigned/."""
    directory, scenario = tmp_path_factory.mktemp("sorties"), bundled("five", "steps=30")
    simulate_with_logs(scenario, directory / "signed")
    simulate_with_logs(scenario, directory / "unsigned", signed_from=math.inf)
    return directory


@pytest.fixture(params=["signed", "unsigned"])
def kind(request):
    return request.param


@pytest.fixture
def clean(sorties, kind, merge):
    """Put the logs of `five` in logs/, for a test to damage, and return their merge."""
    shutil.copytree(sorties / kind, "logs")
    return merge()
