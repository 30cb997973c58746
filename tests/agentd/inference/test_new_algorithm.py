"""One registered class is all that an algorithm needs in order to run everywhere."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from agentd.common.errors import InputError
from agentd.inference.algorithms import Local, register_algorithm
from agentd.inference.base import AlgorithmState
from agentd.inference.hypotheses import FactoredHypotheses
from support.programs import csv_rows, json_lines, sets, skyjury, summary_of
from support.scenarios import bundled, outages

# The first is as short as an algorithm can be. The second sends a message of its own shape, and the
# third has state of its own.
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

    @classmethod
    def as_message(cls, hypotheses, belief):
        return np.tile(belief, 2)

    @property
    def outgoing_belief(self):
        return self.as_message(self.model.hypotheses, self.actual_belief)

    def receive(self, sender, belief):
        super().receive(sender, np.hsplit(belief, 2)[1])


@register_algorithm("counting")
class Counting(Lowest):
    def __init__(self, model, state):
        super().__init__(model, state)
        self.updates = int(state.own_state or 0)

    def update(self, local_belief):
        self.updates += 1
        return super().update(local_belief)._replace(case_one=self.updates)

    def save(self):
        return super().save()._replace(own_state=b"%d" % self.updates)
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


def test_an_algorithms_own_state_survives_a_crash():
    scenario = five_under("counting", outages((0, 20, 22)), "step_seconds=1")
    skyjury("sim", *scenario, "--out", "run")
    records = [record for record in json_lines("run/trace.jsonl") if record["agent"] == 0]
    assert [record["case_one"] for record in records] == list(range(39))


@pytest.mark.parametrize("attack", ["fixed", "adaptive", "random"])
def test_an_attack_lies_in_the_shape_of_the_message(attack):
    scenario = five_under("doubled", f"adversaries.0.attack={attack}")
    skyjury("sim", *scenario, "--out", "run", "--record", "full")
    records = json_lines("run/trace.jsonl")
    assert any(sender == 3 for record in records for sender, _ in record["heard"])
    lie = next(r["log_evidence"] for r in reversed(records) if r["agent"] == 3)
    assert len(lie) == 2 * 32
    if attack == "fixed":
        assert lie[:32] == lie[32:]
        assert len(set(lie)) == 2


def test_an_agent_can_be_forgotten_whatever_the_message():
    hypotheses = FactoredHypotheses(2)
    prior, sure = np.log([[0.5, 0.5]] * 2), np.log([[0.9, 0.1]] * 2)

    class Doubled(Local):
        sends_evidence = True
        message_shape = classmethod(lambda cls, hypotheses: (2, 4))
        as_message = classmethod(lambda cls, hypotheses, belief: np.tile(belief, 2))
        outgoing_belief = np.tile(sure, 2)

    algorithm = Doubled(SimpleNamespace(hypotheses=hypotheses), AlgorithmState(sure))
    local_belief = np.array([prior[0], sure[1]])
    state = algorithm.state_without(0, local_belief)
    assert state.actual_belief == pytest.approx(local_belief)
    assert state.evidence == pytest.approx(np.tile(local_belief, 2))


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


def test_a_message_shape_without_a_way_to_fill_it_is_refused():
    class Flat(Local):
        sends_evidence = True

        @classmethod
        def message_shape(cls, hypotheses):
            return 1, 1

    with pytest.raises(TypeError, match="Flat has its own message_shape, so it must also define"):
        register_algorithm("flat")(Flat)


def test_a_name_cannot_be_registered_twice():
    with pytest.raises(ValueError, match='already an algorithm named "adht"'):
        register_algorithm("adht")(Local)
