import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from support.scenarios import bundled, fly
from support.team import UNIFORM, Team

team = Team()


def test_at_step_zero_both_beliefs_are_the_prior():
    report = Team("inference.prior_compromised=0.1").node().launch()
    assert np.exp(report.local_belief[0b11101]) == pytest.approx(0.9**4 * 0.1)
    assert_array_equal(report.actual_belief, report.local_belief)
    assert report.suspicion == pytest.approx([0.1] * 5)


def test_no_report_is_not_a_reading_of_nothing():
    position = (4, 0)  # at step 2 it sees one of agent 3's two cells
    assert not np.allclose(team.node().update(2, position, {}).local_belief, UNIFORM)
    for report in team.node().update(2, position, None), team.node().update(2, None, {}):
        assert report.readings is None
        assert_allclose(report.local_belief, UNIFORM)


def test_an_impossible_reading_is_ignored_and_counted():
    report = team.node().update(1, (0, 0), {3: (0, 1), 2: (1, 1), 1: (1, 1)})
    assert report.impossible_readings == 2  # on neither route are agents 1 and 2 in the window
    assert report.suspicion[1:3] == pytest.approx([0.5, 0.5])


def lies(attack, *overrides):
    scenario = bundled("five", f"adversaries.0.attack={attack}", "steps=12", *overrides)
    flown = fly(scenario, full=True, safe=not scenario.warnings())
    return np.exp([record.log_actual for record in flown.of(3)])


def test_random_tells_a_fresh_belief_each_step():
    said = lies("random")
    assert_allclose(said.sum(axis=1), 1)
    assert len(np.unique(said, axis=0)) == len(said)
    assert not np.allclose(said, lies("random", "seed=2"))


def test_fixed_is_certain_of_exactly_those_it_accuses():
    assert (lies("fixed", "adversaries.0.accuse=[1, 4]")[:, 0b10110] == 1).all()


def test_oppose_puts_zero_on_the_truth_and_the_rest_equal():
    expected = np.where(np.arange(32) == 0b11101, 0, 1 / 31)
    assert_allclose(lies("oppose"), np.tile(expected, (13, 1)))


def test_silent_sends_nothing_once_it_has_turned():
    overrides = "adversaries.0.attack=silent", "radio.range=10", "adversaries.0.from_step=4"
    flown = fly(bundled("five", "steps=8", *overrides), safe=False)
    assert [r.step for r in flown.of(0) if (3, r.step - 1) in r.heard] == [1, 2, 3]
    assert flown.summary.radio.messages_sent == 4 * 8 + 3


def test_an_adversary_is_honest_before_it_turns():
    honest = lies("fixed", "adversaries.0.from_step=99")
    turning = lies("fixed", "adversaries.0.from_step=5")
    assert_array_equal(turning[:5], honest[:5])
    assert (turning[5:, 0b11111] == 1).all()
    assert (honest[5:, 0b11111] < 1).any()
