"""Calibrate on half of each recording of real robots, if present, and run on the whole."""

import math

import pytest

from support.recorded_robots import CASES, ROBOTS, RecordedRobots

pytestmark = [
    pytest.mark.long,
    pytest.mark.skipif(not ROBOTS.is_dir(), reason="the recordings are not part of the project"),
    pytest.mark.parametrize(("folder", "model", "metres"), CASES),
]


def test_only_a_shifted_robot_is_accused_and_it_finds_that_out(folder, model, metres):
    robots = RecordedRobots(ROBOTS / folder, model)
    robots.calibrate(0, robots.seconds / 2)
    assert not robots.is_anyone_accused()
    for outcome in robots.shifts(metres, since=200):
        assert outcome.is_blameless
        assert max(outcome.team_knows, outcome.suspects_itself) < math.inf


def test_nobody_is_accused_after_calibrating_on_the_second_half(folder, model, metres):
    robots = RecordedRobots(ROBOTS / folder, model)
    robots.calibrate(robots.seconds / 2, robots.seconds)
    assert not robots.is_anyone_accused()


def test_twenty_seconds_are_too_few(folder, model, metres):
    error = RecordedRobots(ROBOTS / folder, model).calibrate(0, 20, status=2).stderr
    assert "too short to tell" in error
