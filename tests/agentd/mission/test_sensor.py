import itertools
import math
from collections import Counter

import numpy as np
import pytest

from agentd.common.geometry import Box
from agentd.mission.sensors import Sensor

GRID = Box(range(10), range(10))
POSITION = (1, 8)  # the window is cut off on two sides
cases = pytest.mark.parametrize(
    ("miss", "clutter", "vehicle"),
    [(*noise, vehicle) for noise in [(0, 0), (0.2, 0.1), (1, 1)] for vehicle in [(3, 9), (8, 1)]],
)


def likelihoods(sensor, vehicle):
    logs = {
        reading: sensor.log_likelihood(POSITION, reading, vehicle)
        for reading in itertools.product(*GRID)
    }
    logs[None] = sensor.log_likelihood_of_nothing(POSITION, np.array([vehicle]))[0]
    return {reading: math.exp(log) for reading, log in logs.items()}


@cases
def test_the_likelihoods_of_all_readings_sum_to_one(miss, clutter, vehicle):
    sensor = Sensor(GRID, 3, 1.5, miss, clutter)
    assert sum(likelihoods(sensor, vehicle).values()) == pytest.approx(1)


@cases
def test_readings_are_drawn_as_often_as_their_likelihoods_say(miss, clutter, vehicle):
    sensor, draws = Sensor(GRID, 3, 1.5, miss, clutter), 10_000
    readings = sensor.read(POSITION, np.tile(vehicle, (draws, 1)), np.random.default_rng(0))
    counts = Counter(readings.get(row) for row in range(draws))
    for reading, p in likelihoods(sensor, vehicle).items():
        assert abs(counts[reading] - draws * p) <= 4.5 * math.sqrt(draws * p * (1 - p)), reading


def test_range_three_is_a_square_of_seven_cut_off_at_the_edge():
    sensor = Sensor(GRID, 3, 1.0, 0, 0)
    assert sensor.window((5, 5)).area == 49
    assert sensor.window(POSITION) == Box(range(5), range(5, 10))


def test_a_reading_far_out_in_the_gaussians_tail_is_unlikely_but_possible():
    sensor = Sensor(Box(range(5000), range(5000)), 1000, 0.5, 0, 0)
    assert sensor.log_likelihood((1000, 1000), (0, 1000), (2000, 1000)) == pytest.approx(-8e6)
