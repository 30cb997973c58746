from agentd.common.geometry import Position
from agentd.daemon.readings import ReadingBuffer, Sensed
from agentd.testbed.messages import Sensing
from support.flights import team
from support.team import Team

OPEN = range(3, 101)


def senses(*overrides):
    return ReadingBuffer(Team(*overrides).mission, agent=0)


def test_a_position_from_an_earlier_step_is_stale():
    held = senses()
    assert held.put(Sensed(position=(1, 1)), 2.9, OPEN) == 3
    assert held.put(Sensed(readings={}), 3.1, OPEN) == 4
    assert (held.take(3), held.take(4)) == (Sensing(3, (1, 1), None), Sensing(4, None, None))


def test_the_report_nearest_the_middle_stands_with_the_position_it_came_with():
    held = senses()
    for at, cell in (2.1, (1, 1)), (2.45, (2, 2)), (2.9, (3, 3)):
        held.put(Sensed(position=cell, readings={1: cell}), at, OPEN)
    held.put(Sensed(position=(4, 4)), 2.5, OPEN)
    assert held.take(3) == Sensing(3, (2, 2), {1: (2, 2)})


def test_a_step_that_has_closed_or_is_far_ahead_takes_nothing():
    held = senses()
    assert [held.put(Sensed(position=(1, 1)), at, range(3, 999)) for at in (1.5, 500)] == [None] * 2
    assert held.take(2) == Sensing(2, None, None)


def test_a_vehicle_that_reads_itself_is_not_missing_from_its_own_readings():
    held = senses("sensor.observe_self=true")
    held.put(Sensed(position=(1, 1), readings={}), 2.5, OPEN)
    assert held.take(3) == Sensing(3, (1, 1), {0: (1, 1)})


def test_a_flight_claims_a_position_with_an_altitude_before_any_without():
    held, with_altitude = ReadingBuffer(team().mission, agent=0), Position(-50, 100, 30)
    held.put(Sensed(navigation=with_altitude), 2.9, OPEN)
    held.put(Sensed(position=(1, 1), navigation=Position(10, 10)), 2.5, OPEN)
    assert held.take(3).navigation == with_altitude
