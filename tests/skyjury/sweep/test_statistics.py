"""These tests cover medians, intervals and paired differences."""

import random

import pytest

from skyjury.paper import judge
from skyjury.sweep.statistics import NEVER, median, paired, show_difference, show_median


@pytest.mark.parametrize(
    ("count", "ranks"), [(5, None), (6, (1, 6)), (10, (2, 9)), (20, (6, 15)), (100, (40, 61))]
)
def test_the_interval_has_the_ranks_of_the_sign_tests_tables(count, ranks):
    assert median(range(count, 0, -1)) == ((count + 1) / 2, ranks)


def test_the_interval_holds_the_true_median_nineteen_times_in_twenty():
    rng = random.Random(1)
    samples = ([rng.lognormvariate(0, 2) for _ in range(17)] for _ in range(20_000))
    covered = sum(low <= 1 <= high for _, (low, high) in map(median, samples))
    assert covered / 20_000 == pytest.approx(0.951, abs=0.005)


def test_runs_that_never_settled_count_as_the_latest():
    assert show_median(median([10, 20, 30, 40, NEVER, NEVER, NEVER])) == "40 [10, never]"
    assert show_median(median([10, NEVER, NEVER])) == "never [too few runs]"


def test_a_pair_counts_even_if_one_or_both_never_settled():
    comparison = paired([(NEVER, 5), (NEVER, NEVER), (9, 7), (9, 6), (4, 4), (3, NEVER), (8, 1)])
    assert comparison[1:] == (4, 2, 1, 1)
    assert show_difference(comparison.difference) == "−2 [−∞, +∞]"
    assert comparison.p_value == pytest.approx(2 * 6 / 32)
    assert paired([(NEVER, 1), (1, NEVER)]).difference.value == 0


@pytest.mark.parametrize(
    ("sooner", "same", "later", "verdict"),
    [
        (20, 80, 0, "reproduced"),
        (20, 78, 2, "reproduced on the whole, but not for every team"),
        (12, 80, 8, "not reproduced: no clear difference"),
        (0, 100, 0, "reproduced"),
        (2, 78, 20, "not reproduced: the reverse holds"),
    ],
)
def test_a_claim_is_judged_by_the_sign_test(sooner, same, later, verdict):
    pairs = [(2, 1)] * sooner + [(1, 1)] * same + [(1, 2)] * later
    assert judge(paired(pairs), lower=True, always=True) == verdict
    assert judge(paired([pair[::-1] for pair in pairs]), lower=False, always=True) == verdict


def test_a_claim_of_a_difference_needs_more_than_ties():
    assert judge(paired([(1, 1)] * 100), lower=True) == "not reproduced: no clear difference"
    assert judge(paired([(2, 1)] * 20 + [(1, 2)] * 2), lower=True) == "reproduced"
