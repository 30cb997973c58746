"""A team of estimators, driven with bare arrays and no mission."""

import numpy as np
import pytest

from agentd.inference.algorithms import ALGORITHMS
from agentd.inference.estimator import Estimator, EstimatorState
from agentd.inference.hypotheses import FactoredHypotheses, JointHypotheses
from agentd.inference.verdicts import Verdict
from support.arrays import assert_allclose, assert_array_equal
from support.estimators import agent_model

TEAM_SIZE, BLIND, LIAR = 5, 0, 4
GOOD_AGENTS = range(4)
SOURCES = np.array([[agent != BLIND] * TEAM_SIZE for agent in range(TEAM_SIZE)])
# Each step's readings give odds of 9 to 1 for the true status of every agent.
LIKELIHOODS = np.log([[0.1, 0.9]] * 4 + [[0.9, 0.1]])
RIGHT_VERDICTS = dict.fromkeys(GOOD_AGENTS, Verdict.CLEARED) | {LIAR: Verdict.ACCUSED}
FACTORED = FactoredHypotheses(TEAM_SIZE)


def create_estimator(name, agent, hypotheses=FACTORED, saved=None):
    model = agent_model(hypotheses, agent=agent, source_sets=hypotheses.source_sets(SOURCES))
    return Estimator(ALGORITHMS[name], model, saved)


def run_team(name, hypotheses=FACTORED, steps=20):
    """Return the good agents' estimators, and each one's last decision on every subject."""
    team = [create_estimator(name, agent, hypotheses) for agent in GOOD_AGENTS]
    lie = hypotheses.belief_from(np.log([[1, 1e-99]] * 4 + [[1e-99, 1]]))
    decisions = [{} for _ in team]
    for _ in range(1, steps + 1):
        messages = [estimator.outgoing_belief for estimator in team] + [lie]
        for agent, estimator in enumerate(team):
            for sender, belief in enumerate(messages):
                if sender != agent:
                    estimator.receive(sender, belief)
            if agent != BLIND:
                estimator.observe(LIKELIHOODS)
            estimator.update()
            decisions[agent] |= {decision.subject: decision for decision in estimator.judge()}
    return team, decisions


def verdicts_of(decisions):
    return {decision.subject: decision.verdict for decision in decisions}


@pytest.mark.parametrize("hypotheses", [FACTORED, JointHypotheses(TEAM_SIZE)], ids=repr)
@pytest.mark.parametrize("name", ["sdht", "adht", "witness"])
def test_a_blind_agent_learns_the_truth_from_its_peers_although_one_lies(name, hypotheses):
    team, decisions = run_team(name, hypotheses)
    assert [verdicts_of(each.values()) for each in decisions] == [RIGHT_VERDICTS] * 4
    assert_allclose(team[BLIND].local_marginals, np.full((TEAM_SIZE, 2), np.log(0.5)))
    basis = decisions[BLIND][LIAR].basis
    assert not basis.own_readings
    assert len({1, 2, 3} & set(basis.peers)) >= 1


def test_alone_an_agent_learns_only_what_it_sees():
    _, decisions = run_team("local")
    assert decisions[BLIND] == {}
    assert verdicts_of(decisions[1].values()) == RIGHT_VERDICTS
    assert decisions[1][LIAR].basis == (True, [])


@pytest.mark.parametrize("name", ALGORITHMS)
def test_a_restored_estimator_has_the_same_beliefs_and_restates_no_verdict(name):
    team, decisions = run_team(name)
    verdicts = dict.fromkeys(range(TEAM_SIZE), Verdict.UNDECIDED)
    verdicts |= verdicts_of(decisions[1].values())
    saved = EstimatorState(
        team[1].local_marginals, team[1].algorithm.save(), list(verdicts.values()), excused=()
    )
    restored = create_estimator(name, 1, saved=saved)
    assert_array_equal(restored.actual_belief, team[1].actual_belief)
    assert_array_equal(restored.outgoing_belief, team[1].outgoing_belief)
    assert restored.algorithm.fused_beliefs.keys() == team[1].algorithm.fused_beliefs.keys()
    assert restored.judge() == []


@pytest.mark.parametrize("name", ["adht", "witness"])
def test_forgetting_one_subject_keeps_the_other_verdicts(name):
    team, _ = run_team(name)
    team[BLIND].forget(LIAR)
    assert team[BLIND].judge() == [(LIAR, Verdict.UNDECIDED, None)]


def test_an_excused_subject_is_neither_observed_nor_judged():
    estimator = create_estimator("witness", 1)
    estimator.excused.add(LIAR)
    for step in range(1, 21):
        estimator.observe(LIKELIHOODS)
        for witness in (2, 3):
            estimator.receive(witness, step * LIKELIHOODS)
        estimator.update()
    assert_allclose(estimator.local_marginals[LIAR], np.log([0.5, 0.5]))
    assert verdicts_of(estimator.judge()) == dict.fromkeys(GOOD_AGENTS, Verdict.CLEARED)
