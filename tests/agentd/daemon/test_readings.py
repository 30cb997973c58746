"""Which of the samples that arrive become a step's input."""

import json

import pytest
from msgspec.structs import replace

from agentd.agent.report import StepInput
from agentd.common.geometry import Position
from agentd.daemon.readings import MAX_TIMED_READINGS, Now, ReadingBuffer, TooManyReadingsError
from agentd.daemon.sensing import NO_STEP, PostedReading, Sensing, SensingError, parse_sensing
from agentd.mission.relative_sensors import TimedReading
from support.flights import team
from support.ranging import RangingTeam, robots, shifted
from support.team import Team

OPEN = range(3, 101)


def sample(position=None, readings=None, navigation=None):
    return StepInput(NO_STEP, position, readings, navigation=navigation)


def put(buffer, sample, at_steps, open_steps):
    return buffer.put(Sensing(sample), Now(at_steps, 0), open_steps).step


def new_buffer(*overrides):
    return ReadingBuffer(Team(*overrides).mission, agent=0)


def test_a_position_from_an_earlier_step_is_stale():
    buffer = new_buffer()
    assert put(buffer, sample(position=(1, 1)), 2.9, OPEN) == 3
    assert put(buffer, sample(readings={}), 3.1, OPEN) == 4
    assert (buffer.take(3), buffer.take(4)) == (
        StepInput(3, (1, 1), None),
        StepInput(4, None, None),
    )


def test_the_sample_nearest_the_middle_is_used_with_the_position_it_came_with():
    buffer = new_buffer()
    for at, cell in [(2.1, (1, 1)), (2.45, (2, 2)), (2.9, (3, 3))]:
        put(buffer, sample(position=cell, readings={1: cell}), at, OPEN)
    put(buffer, sample(position=(4, 4)), 2.5, OPEN)
    assert buffer.take(3) == StepInput(3, (2, 2), {1: (2, 2)})


def test_a_step_that_has_closed_or_is_far_ahead_takes_nothing():
    buffer = new_buffer()
    assert [put(buffer, sample(position=(1, 1)), at, range(3, 999)) for at in (1.5, 500)] == [
        None
    ] * 2
    assert buffer.take(2) == StepInput(2, None, None)


def test_a_vehicle_that_reads_itself_is_not_missing_from_its_own_readings():
    buffer = new_buffer("sensor.observe_self=true")
    put(buffer, sample(position=(1, 1), readings={}), 2.5, OPEN)
    assert buffer.take(3) == StepInput(3, (1, 1), {0: (1, 1)})


def test_a_flight_claims_a_position_with_an_altitude_before_any_without():
    buffer, with_altitude = ReadingBuffer(team().mission, agent=0), Position(-50, 100, 30)
    put(buffer, sample(navigation=with_altitude), 2.9, OPEN)
    put(buffer, sample(position=(1, 1), navigation=Position(10, 10)), 2.5, OPEN)
    assert buffer.take(3).navigation == with_altitude


START = 1_900_000_000
HERE = {"x": 1, "y": 2, "z": 3}
RANGE = {"range_metres": 41.7}
MIXED = {
    "world": {"size": [50, 50], "cell_metres": 10},
    "sensor.sigma": 1,
    "sensor.range": 5,
    "agents": [{"id": 0}, {"id": 1, "sensor_model": "gaussian"}, {"id": 2, "sensor_model": "none"}],
}


class Robot:
    """The buffer of a vehicle with a relative sensor, in a sortie whose steps take a second."""

    def __init__(self, changes=None, agent=0):
        self.mission, self.agent = robots(changes).mission, agent
        self.buffer = ReadingBuffer(self.mission, agent)

    def post(self, now, **body):
        sensing = parse_sensing(json.dumps(body).encode(), self.mission, self.agent)
        return self.buffer.put(sensing, Now(now, START + now), range(int(now) + 1, 1001))


def test_every_timed_reading_counts_at_its_own_time():
    robot = Robot()
    robot.post(2.5, readings={1: RANGE, 2: RANGE | {"bearing_degrees": 10}})
    robot.post(2.9, position=HERE, time=START + 2.75)
    listed = [RANGE | {"time": START + 2.125}, RANGE, RANGE | {"time": START + 3.5}]
    assert robot.post(2.9, readings={1: listed}, time=START + 2.25).step == 3
    inputs = robot.buffer.take(3)
    assert (inputs.navigation, inputs.navigation_fraction) == ((1, 2, 3), pytest.approx(0.75))
    assert inputs.timed_readings == (
        TimedReading(2.125, 1, RANGE),
        TimedReading(2.25, 1, RANGE),
        TimedReading(2.5, 1, RANGE),
        TimedReading(2.5, 2, RANGE | {"bearing_degrees": 10}),
    )
    assert robot.buffer.take(4).timed_readings == (TimedReading(3.5, 1, RANGE),)


def test_a_position_and_readings_that_are_given_for_a_step_are_of_one_instant():
    robot = Robot()
    robot.post(0.1, step=7, position=HERE, readings={1: RANGE})
    inputs = robot.buffer.take(7)
    assert inputs.timed_readings[0].seconds == 6 + inputs.navigation_fraction == 6.5


@pytest.mark.parametrize("error", [-0.0005, 0, 0.0005])
def test_a_time_on_the_boundary_of_two_steps_is_always_of_the_later(error):
    robot = Robot()
    assert robot.post(3.2, position=HERE, time=START + 3 + error).step == 4
    assert robot.buffer.take(4).navigation_fraction == 0


def test_a_late_reading_is_used_for_five_seconds_and_its_position_is_not():
    robot = Robot()
    reply = robot.post(9.5, position=HERE, readings={1: RANGE}, time=START + 4.5)
    assert (reply.step, reply.ignored[0][:26]) == (10, "the position is of step 5,")
    assert robot.post(9.5, readings={}, time=START + 4.5).step == 10
    reply = robot.post(9.5, readings={1: RANGE}, time=START + 3.9)
    assert (reply.step, reply.ignored[0][:26]) == (None, "a reading is over 5 s late")
    assert robot.buffer.take(10) == StepInput(
        10, None, None, timed_readings=(TimedReading(4.5, 1, RANGE),)
    )


@pytest.mark.parametrize("delay", [0.4, 1.5, 2.5, 4.9])
def test_a_slow_sensors_readings_are_all_weighed_and_expose_a_lie(delay):
    team = RangingTeam(navigation=shifted(1, east=5, since=20), reading_fractions=(0.1, 0.5, 0.9))
    check = team.nodes[0].flights.residual_checks[1]
    sense, close_step, pipeline, weighed = team._input, check.close_step, [], []

    def delayed(agent):
        inputs = sense(agent)
        if agent != 0:
            return inputs
        pipeline.extend(inputs.timed_readings)
        ready = [each for each in pipeline if team.step - 1 < each.seconds + delay <= team.step]
        return replace(inputs, timed_readings=tuple(ready))

    team._input = delayed
    check.close_step = lambda step: weighed.extend(close_step(step))
    team.run(40)
    assert len([residual for residual in weighed if 10 < residual.seconds < 30]) == 3 * 20
    assert team.accused[0] == [1]
    assert check.tests.log_evidence < -10


def test_a_failed_measurement_is_left_out_and_the_rest_is_taken():
    robot = Robot()
    failed = {"range_metres": None, "bearing_degrees": 10}
    readings = {1: None, 2: [failed, None], 3: RANGE | {"bearing_degrees": None, "time": None}}
    assert robot.post(0.5, position=HERE, readings=readings).step == 1
    assert robot.buffer.take(1).timed_readings == (TimedReading(0.5, 3, RANGE),)
    grid = Robot(MIXED, agent=1)
    grid.post(0.5, position=HERE, readings={0: None, 2: [4, 4]})
    assert grid.buffer.take(1).readings == {1: (0, 0), 2: (4, 4)}  # It reads itself too.


def test_readings_past_the_limit_are_refused_until_the_earlier_ones_have_been_weighed():
    robot = Robot()
    flood = Sensing(sample(), None, (PostedReading(1, RANGE),) * MAX_TIMED_READINGS)
    robot.buffer.put(flood, Now(0.5, START), range(1, 1001))
    for step in range(1, 8):
        robot.buffer.take(step)
        with pytest.raises(TooManyReadingsError, match="at most 50,000"):
            robot.post(step + 0.5, position=HERE, readings={1: RANGE})
    assert robot.buffer.take(8).navigation is None
    assert robot.post(8.5, readings={1: RANGE}).step == 9


@pytest.mark.parametrize(
    ("agent", "body", "message"),
    [
        (
            0,
            {"readings": {1: [5, 5]}},
            'range-bearing sensor, so a reading is like {"range_metres"',
        ),
        (0, {"readings": {1: HERE}}, "not a cell or a position"),
        (0, {"readings": {1: 41.7}}, 'a reading is like {"range_metres"'),
        (0, {"readings": "near"}, "is given by agent"),
        (0, {"readings": {1: {"range_meters": 3}}}, 'did you mean "range_metres"'),
        (0, {"readings": {1: {"bearing_degrees": 3}}}, "needs range_metres"),
        (0, {"readings": {1: {"range_metres": -1}}}, "leave out a reading that failed"),
        (0, {"readings": {1: {"range_metres": "far"}}}, "range_metres in the reading of agent 1"),
        (0, {"readings": {1: {"range_metres": float("nan")}}}, "send null"),
        (0, {"readings": {1: RANGE | {"time": START * 1000}}}, "in Unix seconds"),
        (0, {"readings": {1: RANGE | {"time": START}}, "step": 3}, "give a step or times"),
        (0, {"readings": {0: RANGE}}, "cannot measure itself"),
        (0, {"readings": {9: None}}, "no agent 9"),
        (0, {"position": [1.5, 2.5]}, 'metres are {"x"'),
        (1, {"readings": {0: RANGE}}, "a sensor that reads cells"),
        (1, {"readings": {0: [RANGE]}}, "a sensor that reads cells"),
        (2, {"readings": {0: RANGE}}, "agent 2 has no sensor"),
        (2, {"readings": {0: [5, 5]}}, "agent 2 has no sensor"),
    ],
)
def test_a_reading_that_the_sensor_cannot_give_is_refused_with_the_cause(agent, body, message):
    with pytest.raises(SensingError, match=message):
        Robot(MIXED, agent).post(0.5, **body)


def test_a_team_with_no_grid_takes_degrees_only_if_it_has_an_origin():
    degrees = {"lat": 52.001, "lon": 4, "rel_alt": 30}
    with pytest.raises(SensingError, match="so give x, y and z"):
        Robot().post(0.5, position=degrees)
    robot = Robot({"world": {"origin": [52, 4]}})
    robot.post(0.5, position=degrees)
    assert robot.buffer.take(1).navigation == pytest.approx((0, 111.3, 30), abs=0.1)
    with pytest.raises(SensingError, match="are lat and lon swapped"):
        robot.post(1.5, position={"lat": 4, "lon": 52})
