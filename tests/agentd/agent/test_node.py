"""One agent's step, from its input to its report."""

import numpy as np
import pytest

from agentd.agent.report import Grounds, StepInput
from agentd.common.errors import InputError
from support.arrays import assert_allclose, assert_array_equal
from support.scenarios import bundled, outages, run_scenario
from support.team import UNIFORM, Team

team = Team()


def test_at_step_zero_both_beliefs_are_the_prior():
    report = Team("inference.prior_compromised=0.1").node().launch()
    assert np.exp(report.local_belief[0b11101]) == pytest.approx(0.9**4 * 0.1)
    assert_array_equal(report.actual_belief, report.local_belief)
    assert report.suspicion == pytest.approx([0.1] * 5)


def test_no_report_is_not_a_reading_of_nothing():
    position = (4, 0)  # At step 2 it sees one of agent 3's two cells.
    nothing = StepInput(2, position, {}, is_from_model=True)
    assert not np.allclose(team.node().update(nothing).local_belief, UNIFORM)
    for report in (
        team.node().update(StepInput(2, position, None, is_from_model=True)),
        team.node().update(StepInput(2, None, {}, is_from_model=True)),
    ):
        assert report.readings is None
        assert_allclose(report.local_belief, UNIFORM)


def test_an_impossible_reading_is_ignored_and_counted():
    report = team.node().update(StepInput(1, (0, 0), {3: (0, 1), 2: (1, 1), 1: (1, 1)}))
    assert report.impossible_readings == 2  # No route has agent 1 or 2 in the window.
    assert report.suspicion[1:3] == pytest.approx([0.5, 0.5])


def test_a_verdict_names_the_readings_or_the_peers_that_it_rests_on():
    reached = [r.grounds for r in run_scenario(bundled("five")).of(0) if r.verdicts]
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
    result = run_scenario(bundled("five", "steps=9", outages((1, 2, 4), (1, 4, 8))))
    assert [record.step for record in result.of(1)] == [0, 1, 8, 9]
