"""What holds of every report, whatever the agent has been fed."""

import numpy as np


def assert_sound(report):
    """NaN fails each of these. A logarithm of minus infinity is a probability of zero."""
    for belief in report.local_belief, report.actual_belief:
        assert abs(np.exp(belief).sum() - 1) < 1e-5
    assert all(0 <= suspicion <= 1 for suspicion in report.suspicion)
