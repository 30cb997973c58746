"""Comparisons of arrays that NaN fails. numpy's own take NaN to be equal to NaN."""

import numpy as np
from numpy import testing  # noqa: TID251


def assert_allclose(actual, expected, **tolerances):
    testing.assert_allclose(actual, expected, equal_nan=False, **tolerances)


def assert_array_equal(actual, expected):
    assert not np.isnan(actual).any()
    testing.assert_array_equal(actual, expected)
