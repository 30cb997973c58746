"""The geometry of ranges and bearings, and the keys that choose each agent's sensor."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from agentd.common.errors import InputError
from agentd.mission.relative_sensors import Offset, RangeBearingSensor, RangeSensor
from support import flights
from support.ranging import robots
from support.scenarios import bundled

RANGE, BEARING = RangeSensor(), RangeBearingSensor()
AXES = st.floats(-1000, 1000)
OFFSETS = st.builds(Offset, AXES, AXES, AXES)


def test_a_range_is_in_three_dimensions_and_a_bearing_is_clockwise_from_north():
    assert RANGE.measure(Offset(3, 4, 12)) == {"range_metres": 13}
    bearings = [
        BEARING.measure(Offset(*to, 0))["bearing_degrees"] for to in [(0, 1), (1, 0), (-1, 0)]
    ]
    assert bearings == [0, 90, 270]


@given(OFFSETS, OFFSETS, st.sampled_from([RANGE, BEARING]))
def test_a_residual_is_never_more_than_the_claim_is_from_the_truth(true, claimed, sensor):
    reading = sensor.measure(true)
    residual = sensor.residual(reading, claimed)
    assert 0 <= residual <= math.dist(true, claimed) + 1e-9
    assert sensor.residual(reading, claimed._replace(up=None)) <= residual + 1e-9
    assert sensor.residual(reading, true._replace(up=None)) == pytest.approx(0, abs=1e-9)


@given(OFFSETS, st.floats(0, 1000), st.floats(-360, 360))
def test_a_bearings_residual_is_the_distance_to_the_nearest_place_that_fits(
    claimed, metres, bearing
):
    elevations = np.linspace(-math.pi / 2, math.pi / 2, 4001)
    ahead, angle = metres * np.cos(elevations), math.radians(bearing)
    places = [ahead * math.sin(angle), ahead * math.cos(angle), metres * np.sin(elevations)]
    nearest = np.linalg.norm(np.transpose(places) - claimed, axis=1).min()
    reading = {"range_metres": metres, "bearing_degrees": bearing}
    assert BEARING.residual(reading, claimed) == pytest.approx(nearest, abs=0.4)


def test_range_alone_cannot_see_a_move_around_the_observer():
    reading = BEARING.measure(Offset(0, 50, 0))
    assert RANGE.residual(reading, Offset(30, 40, 0)) == 0
    assert BEARING.residual({"range_metres": 50}, Offset(30, 40, 0)) == 0
    assert BEARING.residual(reading, Offset(30, 40, 0)) == pytest.approx(math.hypot(30, 10))


@pytest.mark.parametrize(
    ("observer", "subject", "values", "problem"),
    [
        (0, 1, {"range_metres": 4, "bearing_degrees": -90}, None),
        (0, 1, {"bearing_degrees": 4}, "needs range_metres"),
        (0, 1, {"range_meters": 4}, 'did you mean "range_metres"'),
        (0, 1, {"range_metres": -1}, "leave out a reading that failed"),
        (0, 1, {"range_metres": math.nan}, "finite"),
        (0, 1, {"range_metres": 4, "bearing_degrees": 9000}, "-360 to 360"),
        (0, 9, {"range_metres": 4}, "no agent 9"),
        (0, 0, {"range_metres": 4}, "itself"),
        (3, 0, {"range_metres": 4}, "has no sensor"),
    ],
)
def test_a_reading_that_the_sensor_could_not_give_is_named(observer, subject, values, problem):
    mission = robots({"agents.3.sensor_model": "none"}).mission
    error = mission.timed_reading_error(observer, subject, values)
    assert error is None if problem is None else problem in error


def test_each_agent_may_have_its_own_sensor_or_none():
    own = {"agents.0.sensor_model": "range", "agents.0.sensor_tolerance_metres": 3}
    mission = flights.team(flights.SENSOR, own, {"agents.2.sensor_model": "none"}).mission
    assert (list(mission.sensors), list(mission.relative_sensors)) == ([1], [0])
    tolerances = {j: each.effective_tolerance_metres for j, each in mission.sensor_specs.items()}
    assert tolerances == {0: 3, 1: 10}


def test_an_agent_with_no_sensor_is_no_source():
    team = bundled("five", "agents.1.sensor_model=none").mission
    expected = bundled("five").mission.sources.copy()
    expected[1] = False
    assert (team.sources == expected).all()


@pytest.mark.parametrize(
    ("sensor", "at_100_metres"),
    [
        ({"model": "range"}, 20),
        ({"model": "range-bearing"}, 30),
        ({"model": "range-bearing", "tolerance_metres": 2}, 2),
        ({"model": "range", "tolerance_metres": 2, "tolerance_per_metre": 0.01}, 3),
    ],
)
def test_the_default_tolerance_allows_for_two_gps_errors_and_a_compass(sensor, at_100_metres):
    assert robots({"sensor": sensor}).spec.sensor.tolerance_at(100) == at_100_metres


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sensor.model": "rnage"}, 'did you mean "range"'),
        ({"agents.1.sensor_model": "rnage"}, r'agents\.1\.sensor_model.*did you mean "range"'),
        ({"agents.1.sensor_model": "gaussian"}, r"agents\.1\.sensor_sigma: this key is required"),
        ({"sensor": {"range": 3, "sigma": 1}}, r"world\.size.*reads cells"),
        ({"sensor": {"tolerance_metres": 1}}, 'or set model to "range"'),
        ({"inference": {"f": 1}}, r'inference\.hypotheses: .* set it to "open"'),
        ({"agents.1.start": [1, 1]}, r"agents\.1\.route: this key is required"),
        ({"world": {"size": [9, 9]}}, r"world\.cell_metres: this key is required"),
        (
            {"world": {"size": [9, 9], "cell_metres": 1}, "agents.2.route": [[1, 1]]},
            "agent 2 makes none on a route",
        ),
        ({"events": [{"step": 1, "action": "retask", "agent": 1}]}, "agent 1 has no mission"),
    ],
)
def test_a_sensor_that_does_not_suit_the_team_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        robots(changes)


def test_a_team_with_no_grid_may_still_say_where_it_is_on_the_earth():
    spec = robots({"world": {"origin": [52, 4]}}).spec
    assert not spec.has_grid
    assert spec.local_frame.position((52.001, 4)).y == pytest.approx(111.3, abs=0.1)
