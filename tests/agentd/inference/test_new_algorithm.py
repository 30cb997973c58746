"""One registered class is all that an algorithm needs in order to run everywhere."""

from pathlib import Path

import pytest

from agentd.common.errors import InputError
from agentd.inference.algorithms import Local, register_algorithm
from support.programs import csv_rows, json_lines, sets, skyjury, summary_of
from support.scenarios import bundled, outages

# The first is as short as an algorithm can be. The second sends a message of its own shape.
PLUGIN = """
import numpy as np

from agentd.inference.algorithms import register_algorithm
from agentd.inference.base import Algorithm, UpdateCounts
from agentd.inference.beliefs import normalised


@register_algorithm("lowest")
class Lowest(Algorithm):
    def receive(self, sender, belief):
        self.actual_belief = np.minimum(self.actual_belief, belief)

    def update(self, local_belief):
        lowest = np.minimum(self.actual_belief, local_belief)
        self.actual_belief, collapsed = normalised(lowest, local_belief)
        return UpdateCounts(collapsed=collapsed)


@register_algorithm("doubled")
class Doubled(Lowest):
    sends_evidence = True

    @classmethod
    def message_shape(cls, hypotheses):
        tests, columns = hypotheses.shape
        return tests, 2 * columns

    @property
    def outgoing_belief(self):
        return np.tile(self.actual_belief, 2)

    def receive(self, sender, belief):
        super().receive(sender, np.hsplit(belief, 2)[1])
"""


def five_under(name, *overrides):
    Path("mine.py").write_text(PLUGIN)
    settings = f"inference.algorithm={name}", "adversaries.0.attack=silent", "steps=40"
    return "five", "--plugin", "mine.py", *sets(*settings, *overrides)


def test_a_new_algorithm_is_simulated_and_survives_a_crash_whatever_its_message():
    summaries = [
        summary_of("sim", *five_under(name, outages((0, 20, 22))), "--out", name)
        for name in ("lowest", "doubled")
    ]
    for summary in summaries:
        assert [agent["accused"] for agent in summary["agents"]] == [[3]] * 4
        # No agent sees itself, so it can have cleared itself only on its peers' word.
        assert [agent["cleared"] for agent in summary["agents"]] == [[0, 1, 2, 4]] * 4
    assert summaries[0]["radio"]["bytes_sent"] < summaries[1]["radio"]["bytes_sent"]


def test_check_proves_nothing_of_a_new_algorithm():
    result = skyjury("check", *five_under("lowest"), status=1)
    assert "not proven: Skyjury knows no conditions for lowest" in result.stdout


@pytest.mark.long
def test_a_new_algorithm_runs_in_daemons_sweeps_and_reports():
    scenario = five_under("doubled")
    skyjury("sim", *scenario, "--out", "sim")
    skyjury("run", *scenario, "--out", "run", "--clock", "lockstep")
    assert json_lines("run/trace.jsonl") == json_lines("sim/trace.jsonl")
    skyjury("sweep", *scenario, "--seeds", 2, "--workers", 1, "--out", "sweep")
    assert len(csv_rows("sweep/results.csv")) == 2
    skyjury("report", "sim", "--plugin", "mine.py", "--no-companions")
    assert "doubled (not resilient)" in Path("sim/report.html").read_text()


def test_an_unknown_algorithm_is_refused_with_the_nearest_name():
    with pytest.raises(InputError, match=r'algorithm: "witnes" is not supported; .*"witness"'):
        bundled("five", "inference.algorithm=witnes")


def test_a_name_cannot_be_registered_twice():
    with pytest.raises(ValueError, match='already an algorithm named "adht"'):
        register_algorithm("adht")(Local)
