"""Which of the samples that arrive become a step's input."""

from agentd.agent.report import StepInput
from agentd.common.geometry import Position
from agentd.daemon.readings import NO_STEP, ReadingBuffer
from support.flights import team
from support.team import Team

OPEN = range(3, 101)


def sample(position=None, readings=None, navigation=None):
    return StepInput(NO_STEP, position, readings, navigation=navigation)


def new_buffer(*overrides):
    return ReadingBuffer(Team(*overrides).mission, agent=0)


def test_a_position_from_an_earlier_step_is_stale():
    buffer = new_buffer()
    assert buffer.put(sample(position=(1, 1)), 2.9, OPEN) == 3
    assert buffer.put(sample(readings={}), 3.1, OPEN) == 4
    assert (buffer.take(3), buffer.take(4)) == (
        StepInput(3, (1, 1), None),
        StepInput(4, None, None),
    )


def test_the_sample_nearest_the_middle_is_used_with_the_position_it_came_with():
    buffer = new_buffer()
    for at, cell in [(2.1, (1, 1)), (2.45, (2, 2)), (2.9, (3, 3))]:
        buffer.put(sample(position=cell, readings={1: cell}), at, OPEN)
    buffer.put(sample(position=(4, 4)), 2.5, OPEN)
    assert buffer.take(3) == StepInput(3, (2, 2), {1: (2, 2)})


def test_a_step_that_has_closed_or_is_far_ahead_takes_nothing():
    buffer = new_buffer()
    assert [buffer.put(sample(position=(1, 1)), at, range(3, 999)) for at in (1.5, 500)] == [
        None
    ] * 2
    assert buffer.take(2) == StepInput(2, None, None)


def test_a_vehicle_that_reads_itself_is_not_missing_from_its_own_readings():
    buffer = new_buffer("sensor.observe_self=true")
    buffer.put(sample(position=(1, 1), readings={}), 2.5, OPEN)
    assert buffer.take(3) == StepInput(3, (1, 1), {0: (1, 1)})


def test_a_flight_claims_a_position_with_an_altitude_before_any_without():
    buffer, with_altitude = ReadingBuffer(team().mission, agent=0), Position(-50, 100, 30)
    buffer.put(sample(navigation=with_altitude), 2.9, OPEN)
    buffer.put(sample(position=(1, 1), navigation=Position(10, 10)), 2.5, OPEN)
    assert buffer.take(3).navigation == with_altitude
