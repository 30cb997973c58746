"""These tests cover the pool of processes that `sweep` and `faults` share."""

import itertools
import multiprocessing
import os
from contextlib import closing
from pathlib import Path

import pytest

from agentd.common.errors import SkyjuryError
from skyjury.workers import Workers
from support.programs import wait_until


def finish_the_first_last(number):
    if number == 0:
        wait_until(Path("9").exists)
    Path(str(number)).touch()
    return number


def test_results_keep_their_order_and_a_slow_call_holds_up_no_other():
    assert list(Workers(2).map_in_order(finish_the_first_last, range(10))) == list(range(10))


def test_items_are_taken_as_needed_and_closing_ends_the_workers():
    before = set(multiprocessing.active_children())
    with closing(Workers(2).map_in_order(str, itertools.count())) as results:
        assert list(itertools.islice(results, 3)) == ["0", "1", "2"]
        assert set(multiprocessing.active_children()) > before
    assert set(multiprocessing.active_children()) <= before


def test_a_worker_that_dies_is_an_error():
    with pytest.raises(SkyjuryError, match="a worker died"):
        list(Workers(2).map(os._exit, [1]))
