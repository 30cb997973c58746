"""What `check`, `plan`, `generate` and `sweep` make of teams whose sensors or missions differ."""

from pathlib import Path

import pytest

from skyjury import load, simulate
from skyjury.planning.check import check
from skyjury.planning.conditions import Outcome
from skyjury.planning.plan import plan
from support.flights import team
from support.programs import csv_rows, sets, skyjury
from support.ranging import robots
from support.scenarios import saved

PASS, FAIL, NOT_PROVEN = Outcome


def without_sensors(*agents):
    return {f"agents.{agent}.sensor_model": "none" for agent in agents}


@pytest.mark.parametrize(
    ("size", "blind", "outcome"),
    [(3, [], NOT_PROVEN), (4, [3], NOT_PROVEN), (3, [2], FAIL), (5, [2, 3, 4], FAIL)],
)
def test_with_no_missions_check_fails_just_where_a_spoof_is_not_accused_by_all(
    size, blind, outcome
):
    spoof = {"spoofs": [{"agent": 0, "from_step": 2, "east_metres": 50}], "steps": 30}
    scenario = robots(without_sensors(*blind) | spoof, size=size)
    finding = check(scenario)
    assert finding.outcome == outcome
    assert bool(simulate(scenario).summary.missed_traitors) == (outcome == FAIL)
    if outcome == FAIL:
        assert finding.faults[0].startswith("only 1 of agent 0's peers can check its claims")
    else:
        assert "may go out of every peer's range" in finding.doubts[0]


@pytest.mark.parametrize(
    ("changes", "fault"),
    [
        ({"sensor.model": "none"}, "no other agent has a sensor to check agent 0's claims"),
        ({"radio.loss": 1}, "no claim gets through"),
    ],
)
def test_claims_that_nobody_can_check_fail(changes, fault):
    assert check(robots(changes)).faults[0].startswith(fault)


def test_three_robots_get_no_warning_and_no_talk_of_routes():
    path = saved(
        robots({"events": [{"step": 1, "action": "fix", "agent": 0, "to": [1, 1]}]}, size=3)
    )
    assert "warning" not in skyjury("sim", path, *sets("steps=3"), "--out=run").stderr
    assert "route" not in skyjury("check", path, status=1).stdout


def test_flights_with_too_few_sensors_leave_a_doubt_about_false_claims():
    sensor = {"sensor": {"model": "range"}}
    assert len(check(team(sensor)).doubts) == 1
    finding = check(team(sensor, without_sensors(2)))
    assert finding.outcome == NOT_PROVEN
    assert "only 1 of agent 0's peers can check its claims" in finding.doubts[1]


def test_plan_and_check_allow_for_an_agent_with_no_sensor():
    changes = without_sensors(2)
    assert "give agent 2 a sensor" in check(load("five", changes)).faults[0]
    scenario = load("paper-five", changes | {"sensor.observe_self": True})
    assert check(scenario).outcome == FAIL
    assert check(plan(scenario, searches=1).scenario).outcome == PASS


@pytest.mark.parametrize(
    ("words", "status", "cause"),
    [
        (["plan", "--out=out"], 1, "agent 0 has no mission"),
        (["sweep", "--seeds=1", "--random-teams", "--out=out"], 2, "vehicles with no mission"),
        (["review", "track.csv"], 2, "no track can leave a corridor"),
    ],
)
def test_a_command_that_needs_missions_says_so(words, status, cause):
    command, *rest = words
    assert cause in skyjury(command, saved(robots()), *rest, status=status).stderr
    assert not Path("out").exists()


def test_a_sweep_varies_the_tolerance_and_never_makes_a_liar_of_a_spoofed_vehicle():
    spoof = {"spoofs": [{"agent": 0, "from_step": 2, "east_metres": 50}], "steps": 20}
    vary = "--vary=sensor.tolerance_metres=2,500", "--vary=liars=0,3"
    skyjury("sweep", saved(robots(spoof)), "--seeds=1", *vary, "--workers=1", "--out=out")
    rows = {(r["sensor.tolerance_metres"], r["liars"]): r for r in csv_rows("out/results.csv")}
    assert rows["2", "0"]["verdict_step"]
    assert not rows["500", "0"]["verdict_step"]
    assert rows["2", "3"]["compromised"] == "0 1 2 3"
