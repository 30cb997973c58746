import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from agentd.inference.algorithms import Witness
from agentd.inference.hypotheses import FactoredHypotheses
from support.arrays import assert_allclose, assert_array_equal

TEAM = FactoredHypotheses(6)
PRIOR = np.full(TEAM.shape, np.log(0.5))
LOGS = st.sampled_from([0.0, -0.5, -1.0, -2.0, -3.0, -50.0, -np.inf])
VECTORS = st.lists(LOGS, min_size=12, max_size=12).map(lambda logs: np.reshape(logs, TEAM.shape))
MESSAGES = st.lists(st.tuples(st.integers(1, 5), VECTORS), max_size=4)


def against_agent_zero(log):
    return np.array([[0.0, log]] + [[0.0, 0.0]] * 5)


def evidence_after(f, messages):
    witness = Witness(PRIOR, f, TEAM)
    for sender, said in messages:
        witness.hear(sender, said)
    return witness, witness.update(PRIOR).evidence


@given(st.integers(0, 7), st.lists(MESSAGES, max_size=6))
def test_keeping_the_lowest_few_is_as_good_as_keeping_every_senders_lowest(f, steps):
    witness, lowest, expected = Witness(PRIOR, f, TEAM), {}, PRIOR
    for messages in steps:
        for sender, said in messages:
            witness.hear(sender, said)
            lowest[sender] = np.minimum(lowest.get(sender, said), said)
        if len(lowest) > f:
            expected = np.minimum(expected, np.sort(list(lowest.values()), axis=0)[f])
        assert_array_equal(witness.update(PRIOR).evidence, expected)


@given(MESSAGES, st.randoms())
def test_repeats_and_order_change_nothing(messages, rng):
    again = rng.sample(messages * 2, 2 * len(messages))
    assert_array_equal(evidence_after(1, again)[1], evidence_after(1, messages)[1])


def test_one_sender_is_one_witness_however_often_it_speaks():
    _, evidence = evidence_after(1, [(1, against_agent_zero(-n)) for n in (5, 9, 20)])
    assert_array_equal(evidence, PRIOR)


def test_the_evidence_only_falls_and_the_belief_is_it_normalised():
    witness, _ = evidence_after(0, [(1, against_agent_zero(np.log(0.125)))])
    witness.hear(1, against_agent_zero(0.0))
    update = witness.update(PRIOR)
    assert_allclose(
        np.exp([update.evidence[0], update.actual_belief[0]]), [[0.5, 0.125], [0.8, 0.2]]
    )


@pytest.mark.parametrize(("own", "support"), [(-1.0, (False, [2, 4])), (-40.0, (True, []))])
def test_a_verdict_rests_on_the_witnesses_unless_its_own_readings_go_further(own, support):
    said = {1: -3.0, 2: -30.0, 4: -20.0}
    witness, _ = evidence_after(1, [(peer, against_agent_zero(log)) for peer, log in said.items()])
    witness.update(against_agent_zero(own))
    assert witness.support_against(TEAM.places_of(0, 1), is_sure_alone=False) == support
