"""Assertions about arrays that NaN fails. numpy's own take NaN to be equal to NaN."""

import numpy as np
from numpy import testing  # noqa: TID251


def assert_allclose(actual, expected, **tolerances):
    testing.assert_allclose(actual, expected, equal_nan=False, **tolerances)


def assert_array_equal(actual, expected):
    assert not np.isnan(actual).any()
    testing.assert_array_equal(actual, expected)


def assert_sound(report):
    """Check what holds of every step's report, whatever the agent has been fed."""
    for belief in report.local_belief, report.actual_belief:
        assert abs(np.exp(belief).sum() - 1) < 1e-5
    assert all(0 <= suspicion <= 1 for suspicion in report.suspicion)
