import numpy as np
import pytest

from agentd.inference.algorithms import Adht, Sdht
from agentd.inference.beliefs import bayes, normalised
from agentd.inference.rules import AverageRule, MinimumRule
from support.arrays import assert_allclose


def belief(*rows):
    with np.errstate(divide="ignore"):
        return np.log(np.array(rows, dtype=float))


EVEN, LEANING = belief([0.5, 0.5]), belief([0.1, 0.9])


def agent_zero(algorithm, sources=(1, 2, 3), f=1):
    mask = np.array([[[agent in sources]] for agent in range(5)])
    return algorithm(0, EVEN, mask, MinimumRule(f))


def step(agent, senders, said=LEANING):
    for sender in senders:
        agent.hear(sender, said)
    return agent.update(EVEN)


@pytest.mark.parametrize("algorithm", [Sdht, Adht])
def test_a_quorum_in_one_step_caps_the_local_belief(algorithm):
    update = step(agent_zero(algorithm), [1, 2, 3])
    assert update.case_one == 1
    assert_allclose(update.actual_belief, belief([1 / 6, 5 / 6]))


@pytest.mark.parametrize(("algorithm", "cases"), [(Sdht, [0, 0, 0, 0]), (Adht, [0, 0, 1, 0])])
def test_only_adht_gathers_a_quorum_over_time_and_it_uses_each_belief_once(algorithm, cases):
    agent = agent_zero(algorithm)
    assert [step(agent, [sender]).case_one for sender in (1, 2, 3, 1)] == cases


def test_neither_repeats_nor_agents_that_are_no_source_make_a_quorum():
    update = step(agent_zero(Adht), [1, 1, 1, 2, 4])
    assert update.case_one == 0
    assert_allclose(update.actual_belief, EVEN)


def test_an_agent_that_is_a_source_counts_towards_its_own_quorum():
    assert step(agent_zero(Adht, sources=(0, 1, 2)), [1, 2]).case_one == 1


def test_the_inbox_holds_each_senders_latest_belief():
    agent = agent_zero(Adht)
    step(agent, [1, 2], LEANING)
    assert_allclose(step(agent, [1, 2, 3], EVEN).actual_belief, EVEN)


def test_in_case_two_the_actual_belief_drifts_back_towards_the_local_one():
    agent = agent_zero(Adht)
    step(agent, [1, 2, 3])
    assert_allclose(step(agent, []).actual_belief, belief([0.25, 0.75]))


def test_a_cap_of_zero_everywhere_falls_back_on_the_local_belief_and_is_counted():
    update = step(agent_zero(Adht, sources=(1,), f=0), [1], belief([0, 0]))
    assert update.collapsed == 1
    assert_allclose(update.actual_belief, EVEN)


@pytest.mark.parametrize("rule", [MinimumRule(1), AverageRule(1)])
def test_tests_run_together_come_out_as_if_each_ran_alone(rule):
    rng = np.random.default_rng(0)
    sources = np.array([[[(agent + test) % 4 > 0] for test in range(3)] for agent in range(7)])
    prior = np.repeat(EVEN, 3, axis=0)
    together = Adht(0, prior, sources, rule)
    apart = [Adht(0, EVEN, sources[:, [test]], rule) for test in range(3)]
    counts = set()
    for _ in range(100):
        sender, (said, local) = int(rng.integers(1, 7)), np.log(rng.dirichlet([1, 1], (2, 3)))
        together.hear(sender, said)
        update = together.update(local)
        counts.add(update.case_one)
        for test, alone in enumerate(apart):
            alone.hear(sender, said[[test]])
            assert_allclose(update.actual_belief[[test]], alone.update(local[[test]]).actual_belief)
    assert {0, 1} <= counts


def test_bayes_ignores_and_counts_a_reading_that_rules_out_everything():
    posterior, ignored = bayes(belief([0, 1], [0.5, 0.5]), belief([1, 0], [0.1, 0.3]))
    assert ignored == 1
    assert_allclose(posterior, belief([0, 1], [0.25, 0.75]))


def test_weights_far_below_any_probability_still_normalise():
    assert_allclose(normalised(np.array([[-1e300, -1e300]]), LEANING)[0], EVEN)
