import numpy as np
import pytest

from agentd.agent.report import Grounds, StepInput
from agentd.common.errors import InputError
from agentd.testbed.attacks import make_node
from support.arrays import assert_allclose, assert_array_equal
from support.scenarios import bundled, fly, outages
from support.team import UNIFORM, Team

team = Team()


def test_at_step_zero_both_beliefs_are_the_prior():
    report = Team("inference.prior_compromised=0.1").node().launch()
    assert np.exp(report.local_belief[0b11101]) == pytest.approx(0.9**4 * 0.1)
    assert_array_equal(report.actual_belief, report.local_belief)
    assert report.suspicion == pytest.approx([0.1] * 5)


def test_no_report_is_not_a_reading_of_nothing():
    position = (4, 0)  # at step 2 it sees one of agent 3's two cells
    assert not np.allclose(team.node().update(StepInput(2, position, {})).local_belief, UNIFORM)
    for report in (
        team.node().update(StepInput(2, position, None)),
        team.node().update(StepInput(2, None, {})),
    ):
        assert report.readings is None
        assert_allclose(report.local_belief, UNIFORM)


def test_an_impossible_reading_is_ignored_and_counted():
    report = team.node().update(StepInput(1, (0, 0), {3: (0, 1), 2: (1, 1), 1: (1, 1)}))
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


def heard_by_all(attack, *overrides):
    scenario = bundled("five", f"adversaries.0.attack={attack}", "radio.range=10", *overrides)
    return fly(scenario.with_mission(steps=12), safe=not scenario.warnings())


def test_equivocate_tells_each_listener_a_different_lie():
    attack_config = bundled("five", "adversaries.0.attack=equivocate").attack_config_for(3)
    liar = make_node(team.mission, team.sortie, 3, team.keys[3], attack_config)
    liar.launch()
    frames = liar.broadcast(1)
    assert [frame.listener for frame in frames] == [0, 1, 2, 4]
    assert len({frame.data for frame in frames}) == 4
    assert all(team.outcome([frame.data]) == ([(3, 0)], {}) for frame in frames)


def test_flood_sends_a_hundred_times_the_usual():
    assert heard_by_all("flood").summary.radio.messages_sent == 12 * (4 + 100)


@pytest.mark.parametrize("attack", ["forge", "replay", "garbage"])
def test_what_is_not_a_belief_of_its_own_changes_nothing(attack):
    attacked, quiet = heard_by_all(attack), heard_by_all("silent")
    assert attacked.of(0) == quiet.of(0)
    assert sum(attacked.summary.agents[0].rejected.values()) >= 11


def test_a_wormhole_uses_an_accomplices_key_only_once_that_one_has_turned():
    ring = 'adversaries=[{agent=3, attack="wormhole"}, {agent=4, attack="wormhole", from_step=5}]'
    flown = heard_by_all("wormhole", ring, "inference.f=2", "agents.4.radio_range=0")
    assert [r.step for r in flown.of(0) if (4, r.step - 1) in r.heard] == list(range(6, 13))


def test_a_verdict_names_the_readings_or_the_peers_that_it_rests_on():
    reached = [r.grounds for r in fly(bundled("five")).of(0) if r.verdicts]
    assert reached[0] == {2: Grounds(3, own_readings=True, peers=[])}
    assert reached[-1][3] == Grounds(17, own_readings=False, peers=[1, 2, 4])


@pytest.mark.parametrize(
    ("events", "problem"),
    [
        (outages((1, 5), (1, 9)), "events.1: agent 1 is already dead at step 9"),
        (
            'events=[{step=3, action="start", agent=1}]',
            "events.0: agent 1 is already running at step 3",
        ),
        (outages((8, 5)), "events.0.agent: there is no agent 8"),
    ],
)
def test_events_that_cannot_happen_are_refused(events, problem):
    with pytest.raises(InputError, match=problem):
        bundled("five", events)


def test_a_daemon_killed_at_the_step_of_its_start_has_not_run():
    flown = fly(bundled("five", "steps=9", outages((1, 2, 4), (1, 4, 8))))
    assert [record.step for record in flown.of(1)] == [0, 1, 8, 9]
