"""The baselines, and the reference beliefs that every algorithm is measured against."""

from pathlib import Path

import numpy as np
import pytest

from agentd.inference.beliefs import ZERO, drop_impossible
from agentd.inference.hypotheses import FactoredHypotheses
from radio_emulator.run.score import ReferenceBeliefs, RunSetup
from support.estimators import create_algorithm
from support.programs import sets, skyjury, verify_trace
from support.scenarios import BAD_RADIO, NOISY_SENSOR, UNEQUAL_TEAM, bundled, run_scenario

FIXED_LIAR = "adversaries.0.attack=fixed", "adversaries.0.accuse=[1]"
HALF = np.log([[0.5, 0.5]])


def updated(name, *, received, likelihoods):
    baseline = create_algorithm(name, FactoredHypotheses(1), HALF)
    for sender, belief in enumerate(received, start=1):
        baseline.receive(sender, np.log([belief]))
    baseline.observe(HALF, np.log([likelihoods]))
    baseline.update(np.log([[0.1, 0.9]]))
    return np.exp(baseline.actual_belief[0])


def test_each_is_its_formula():
    case = {"received": [[0.9, 0.1]], "likelihoods": [0.2, 0.6]}
    assert updated("local", **case) == pytest.approx([0.1, 0.9])
    assert updated("linear", **case) == pytest.approx([(0.25 + 0.9) / 2, (0.75 + 0.1) / 2])
    assert updated("loglinear", **case) == pytest.approx([0.5, 0.5])


def test_lies_that_rule_out_everything_or_would_overflow_leave_a_belief():
    for lies, collapsed in ([[0, ZERO], [ZERO, 0]], 1), ([[0, -1.7e308]] * 3, 0):
        baseline = create_algorithm("loglinear", FactoredHypotheses(1), HALF)
        for sender, lie in enumerate(lies):
            baseline.receive(sender, np.array([lie]))
        update = baseline.update(HALF)
        assert (np.exp(baseline.actual_belief).sum(), update.collapsed) == (1, collapsed)


def test_an_impossible_reading_is_no_evidence():
    belief, likelihoods = np.array([[0, ZERO]] * 2), np.array([[ZERO, -1], [-2, -1]])
    assert drop_impossible(belief, likelihoods).tolist() == [[0, 0], [-2, -1]]


@pytest.mark.long
def test_with_a_fixed_liar_loglinear_never_settles_and_adht_does():
    def settled_step(algorithm, *truth):
        scenario = bundled("five", f"inference.algorithm={algorithm}", "steps=500", *truth)
        return run_scenario(scenario, safe=algorithm == "adht").summary.settled_step

    assert settled_step("adht", *FIXED_LIAR) is not None
    assert settled_step("loglinear", *FIXED_LIAR) is None
    assert settled_step("linear", *FIXED_LIAR) is None
    assert settled_step("loglinear", "adversaries=[]") is not None


@pytest.mark.parametrize("algorithm", ["local", "linear", "loglinear"])
@pytest.mark.parametrize("more", [FIXED_LIAR, (*UNEQUAL_TEAM, *BAD_RADIO)], ids=["fixed", "noisy"])
def test_each_agrees_with_the_equations_and_is_marked(algorithm, more):
    overrides = sets(f"inference.algorithm={algorithm}", "steps=40", *more)
    stderr = skyjury("sim", "five", "--record", "full", "--out", "run", *overrides).stderr
    assert f"warning: {algorithm} is a baseline, for comparison only: it is not resilient" in stderr
    assert verify_trace("run").startswith("160 updates agree")


@pytest.mark.long
def test_daemons_run_a_baseline_as_the_simulator_does():
    scenario = "five", *sets("inference.algorithm=linear", "steps=30")
    skyjury("sim", *scenario, "--out", "sim")
    skyjury("run", *scenario, "--out", "run", "--clock", "lockstep")
    assert Path("run/trace.jsonl").read_text() == Path("sim/trace.jsonl").read_text()


def test_the_pooled_belief_is_the_product_of_the_good_agents_evidence():
    scenario = bundled("paper-five", "inference.algorithm=local", "steps=6", *NOISY_SENSOR)
    records, reference = (
        run_scenario(scenario, full=True).records,
        ReferenceBeliefs(RunSetup.of_scenario(scenario)),
    )
    for first in range(0, len(records), 5):
        reference.add(step := records[first : first + 5])
        product = np.exp(sum(np.array(r.log_local) for r in step if r.agent != 3))
        assert reference.pooled_belief == pytest.approx(product[0b11101] / product.sum())
    assert 0.1 < reference.pooled_belief < 0.99
