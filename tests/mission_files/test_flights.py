"""Straight legs at a speed, the slack around them, drift, and who is not judged."""

import math
import re

import numpy as np
import pytest
from agentd.mission.plans.plan import Slack
from hypothesis import given
from hypothesis import strategies as st

from agentd.basics.errors import InputError
from agentd.documents.schema import build
from agentd.mission.flight_plan import FlightPlan, FlightSpec
from agentd.mission.geography.earth import Earth
from radio_emulator.world import World
from skyjury import load
from skyjury.planning.conditions import check
from skyjury.planning.finding import Outcome
from support.missions import HOME, place
from support.scenarios import OPEN, bundled, fly
from support.team import Team

points = st.tuples(*[st.floats(0, 12).map(lambda axis: round(axis, 2) + 0.003)] * 2).map(list)
legs = st.lists(
    st.fixed_dictionaries(
        {"to": points}, optional={"speed": st.floats(0.5, 9), "hold_seconds": st.floats(0.1, 4)}
    ),
    min_size=1,
    max_size=5,
)
flights = st.builds(
    lambda home, legs, launch, repeats: (
        {"home": home, "speed": 2, "legs": legs}
        | {"launch_seconds": launch}
        | ({"repeat_from": repeats % len(legs)} if repeats else {})
    ),
    points,
    legs,
    st.floats(0, 5),
    st.integers(0, 5),
)


def literally(flight, seconds, cell_metres):
    """Where it is, by flying one leg after another."""
    here, seconds, n = flight["home"], seconds - flight["launch_seconds"], 0
    for _ in range(2000):
        leg = flight["legs"][n]
        takes = math.dist(here, leg["to"]) * cell_metres / leg.get("speed", flight["speed"])
        if seconds < takes:
            share = max(0, seconds) / takes if takes else 0
            return [a + (b - a) * share for a, b in zip(here, leg["to"], strict=True)]
        here, seconds = leg["to"], seconds - takes - leg.get("hold_seconds", 0)
        n = n + 1 if n + 1 < len(flight["legs"]) else flight.get("repeat_from")
        if seconds < 0 or n is None:
            break
    return here


@given(flights, st.floats(0, 200), st.floats(0, 40))
def test_a_plan_is_where_its_legs_take_it_and_a_span_has_those_cells_alone(flight, first, span):
    plan = FlightPlan(build(FlightSpec, flight), cell_metres=3, step_seconds=0.5)
    steps = np.linspace(first, first + span, 200)
    flown = np.array([literally(flight, step * 0.5, 3) for step in steps])
    assert np.abs([plan.at(step) for step in steps] - flown).max() <= 0.5 + 1e-6
    between = plan.cells_between(first, first + span)
    assert {plan.at(step) for step in steps} <= set(map(tuple, between.tolist()))
    assert np.abs(between[:, np.newaxis] - flown).max(axis=2).min(axis=1).max() < 0.85


def team(*changes, **inference):
    """Agent 1 launches at 20 s and flies 40 cells east in 40 s, in sight of two that hover."""
    hover = {"speed": 1, "legs": [{"hold_seconds": 1}], "repeat_from": 0}
    flight = {"home": [5, 10], "speed": 10, "launch_seconds": 20, "legs": [{"to": [45, 10]}]}
    document = {
        **{"name": "east", "steps": 100, "step_seconds": 1, "radio": {"range": 99}},
        "world": {"size": [50, 30], "cell_metres": 10},
        "inference": {"f": 1, "algorithm": "witness", "hypotheses": "open"} | inference,
        "sensor": {"range": 50, "sigma": 0.5, "miss": 0.2, "clutter": 0.02},
        "agents": [
            {"id": 0, "flight": hover | {"home": [20, 15]}},
            {"id": 1, "flight": flight},
            {"id": 2, "flight": hover | {"home": [30, 15]}},
        ],
    }
    return load(document, {key: value for change in changes for key, value in change.items()})


def away(first, last, *others):
    move = {"step": first, "action": "move", "agent": 1, "to": [25, 28]}
    return {"events": [move, {"step": last + 1, "action": "release", "agent": 1}, *others]}


def verdicts(scenario):
    records = fly(scenario, safe=False).of(0)
    return [(r.step, j, verdict) for r in records for j, verdict in r.verdicts.items()]


def test_nobody_is_judged_before_launch_or_after_the_plan_ends():
    assert verdicts(team(away(1, 19))) == verdicts(team(away(60, 100))) == []
    assert [what for _, *what in verdicts(team(away(30, 50)))] == [[1, "accused"]]


def test_slack_allows_for_a_late_launch_and_an_early_end():
    scenario = team(slack_steps=5, slack_growth=0.2)
    plan = scenario.mission.vehicles[1].planned
    # 0.8 (t − 20) ≥ 5, and 1.2 (t − 20) + 5 < 40.
    assert scenario.inference.slack.judged_steps(plan, 100) == range(27, 50)
    assert Slack(steps=30).judged_steps(plan, 100) == range(0)
    assert verdicts(team(away(50, 100), slack_steps=5, slack_growth=0.2)) == []


@pytest.mark.parametrize(("kind", "most"), [("steps", 8), ("cells", 5), ("growth", 0.4)])
def test_each_drift_is_accused_without_its_slack_and_never_with_it(kind, most):
    def accusations(**slack):
        drifting = (team({"drift": {kind: most}, "seed": seed}, **slack) for seed in range(6))
        return sum(len(verdicts(scenario)) for scenario in drifting)

    assert accusations() >= 3
    assert accusations(**{f"slack_{kind}": most}) == 0
    assert f"more than inference.slack_{kind}" in team({"drift": {kind: most}}).warnings()[0]


@pytest.mark.parametrize("seed", range(3))
def test_a_drifting_vehicle_is_always_in_a_cell_that_the_same_slack_allows(seed):
    drift = {"steps": 4, "cells": 2, "growth": 0.3}
    for scenario in (
        team({"drift": drift, "seed": seed}),
        load(bundled("five", *OPEN), {"drift": drift}),
    ):
        world, slack, strayed = World(scenario), Slack(**drift), 0
        for agent, vehicle in scenario.mission.vehicles.items():
            for step in range(scenario.steps):
                position = world.position(agent, step)
                assert abs(slack.along(vehicle.planned, step) - position).max(axis=1).min() <= 2
                strayed += position != vehicle.planned.at(step)
        assert strayed > scenario.steps


def test_an_excuse_forestalls_an_accusation_or_withdraws_it():
    def excuse(step):
        return {"step": step, "action": "excuse", "agent": 1}

    assert verdicts(forewarned := team(away(30, 50, excuse(30)))) == forewarned.warnings() == []
    accusal, withdrawal = verdicts(team(away(30, 50, excuse(55))))
    assert (accusal[1:], withdrawal) == ((1, "accused"), (55, 1, "undecided"))


def test_an_excuse_survives_a_restart():
    node, successor = (Team(*OPEN).node() for _ in range(2))
    node.launch()
    node.checkpoint()
    node.excuse([3])
    successor.sortie = node.sortie
    successor.restore(node.checkpoint())
    assert successor.mind.excused == {3}


def test_a_vehicle_whose_telemetry_is_lost_is_not_missed_but_one_that_leaves_the_grid_is():
    lost = {"step": 25, "action": "fix", "agent": 1}
    flown = fly(team({"events": [lost]}))
    assert flown.summary.false_verdicts == 0
    assert {(r.position, r.observation, len(r.heard)) for r in flown.of(1)[26:]} == {
        (None, None, 0)
    }
    assert [j for _, j, _ in verdicts(team({"events": [lost | {"to": [25, -3]}]}))] == [1]


def test_a_vehicle_that_is_off_the_grid_but_within_its_slack_is_not_accused():
    along_the_edge = {"agents.1.flight.home": [5, 0], "agents.1.flight.legs.0.to": [45, 0]}
    fixes = [{"step": 20 + n, "action": "fix", "agent": 1, "to": [5 + n, -1]} for n in range(40)]
    assert verdicts(team(along_the_edge, {"events": fixes}, slack_cells=1)) == []
    assert verdicts(team(along_the_edge, {"events": fixes})) != []


def test_check_does_not_pass_a_team_that_drifts_further_than_it_may():
    assert check(bundled("five", "drift.steps=2")).outcome == Outcome.NOT_PROVEN


def test_a_traitor_flies_its_route_straight_and_at_its_own_speed():
    traitor = {"agent": 1, "attack": "oppose", "from_step": 30, "route": [[27, 26]]}
    flown = fly(team({"adversaries": [traitor]}))
    assert [flown.of(1)[step].position for step in (30, 35, 50, 99)] == [
        (15, 10),
        (18, 14),
        *[(27, 26)] * 2,
    ]
    assert (30 < flown.summary.verdict_step < 50, flown.summary.false_verdicts) == (True, 0)


def test_check_fails_flights_that_never_see_each_other_and_proves_nothing_of_the_rest():
    assert check(team()).outcome == Outcome.NOT_PROVEN
    assert "reaches 1 of 3 agents" in " ".join(check(team({"sensor.range": 3})).faults)
    assert team({"radio.range": 6}).mission.contacts_of(0) == {1}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"agents.1.flight.legs.0.to": [49.6, 0]}, "legs.0.to: agent 1's waypoint [50, 0] is off"),
        ({"agents.1.flight.repeat_from": 1}, "legs count from 0, and the last is 0"),
        ({"agents.1.flight.legs": [{"speed": 3}]}, "a leg needs this, altitude_metres or hold"),
        ({"agents.1.route": [[0, 0]]}, "agents.1.route: its flight says where it goes"),
        ({"world.cell_metres": None}, "since a flight's speed is in metres"),
        ({"inference.hypotheses": "factored"}, 'set it to "open"'),
        ({"world.origin": [91, 0]}, "world.origin.0: expected a number"),
    ],
)
def test_a_bad_flight_is_refused_by_its_key(change, message):
    with pytest.raises(InputError, match=re.escape(message)):
        team(change)


def test_the_grid_lies_on_the_earth_with_x_east_and_y_north():
    earth = Earth(HOME, cell_metres=10)
    assert earth.point(place(300, -200)) == pytest.approx((30, -20), abs=0.01)
    assert earth.place((30, -20)) == pytest.approx(place(300, -200), abs=1e-6)
    assert Earth((0, 179.999)).point((0, -179.999)) == pytest.approx((222.6, 0), abs=0.1)
    assert math.hypot(*earth.point((-HOME[0], HOME[1] - 180))) > 100_000
