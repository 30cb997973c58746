"""`skyjury paper` reruns the paper's experiments, and judges each of its claims."""

import json
from pathlib import Path

import pytest

from support.programs import run_program
from support.reports import Page


@pytest.mark.timeout(900)  # It is the longest test, and a busy machine is slower still.
@pytest.mark.long
def test_paper_runs_every_experiment_and_judges_every_claim():
    stdout = run_program("skyjury", "paper", "--teams", "1", "--out", "out").stdout
    page = Page("out")
    assert page.figures() > {"five-sdht-adht", "noise-min-average", "twelve-local-actual"}
    for text in stdout, page.text:
        assert text.count("not reproduced: no clear difference") == 4  # One team shows none.
        assert "1 of 1 teams settled" in text
        assert "pooled (the limit)" in text
    assert json.loads(Path("out/runs/twelve/summary.json").read_text())["settled_step"] == 130
