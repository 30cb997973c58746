"""A good daemon never signs two messages in one step, whatever becomes of it or of its clock."""

# ruff: noqa: ASYNC240

import asyncio
import os
import threading
from pathlib import Path

import pytest
from structlog.testing import capture_logs

from agentd.daemon import signed_steps
from agentd.daemon.signed_steps import SignedSteps
from support.disks import file_size_limit

SORTIE, ANOTHER = b"a" * 32, b"b" * 32
RECORD = Path(".agent-0.signed")


def record():
    return SignedSteps(Path(), agent=0, step_seconds=0.5)


def taken(steps_record, steps, sortie=SORTIE):
    """Return the steps in which it may sign, if the disk answers in time."""
    allowed = []
    for step in steps:
        steps_record.reserve(sortie, step)
        steps_record._writer.submit(int).result()
        if steps_record.take(sortie, step):
            allowed.append(step)
        steps_record._writer.submit(int).result()
    return allowed


async def test_only_the_steps_that_were_signed_are_refused_and_only_in_their_own_sortie():
    async with (steps := record()).open():
        assert taken(steps, [5, 6, 6, 500, 501]) == [5, 6, 500, 501]
        assert taken(steps, [5, 6], ANOTHER) == [5, 6]
        assert taken(steps, [4, 5, 6, 7, 499, 500, 501, 502]) == [4, 7, 499, 502]


async def test_a_daemon_that_is_stopped_gives_back_what_it_has_reserved():
    async with (before := record()).open():
        taken(before, range(1, 10))
    async with (after := record()).open():
        assert taken(after, range(1, 13)) == [10, 11, 12]


@pytest.mark.parametrize("last", range(1, 12))
async def test_a_crash_costs_at_most_three_seconds_and_frees_no_step(last):
    async with (before := record()).open():
        taken(before, range(1, last + 1))
        at_the_crash = RECORD.read_bytes()
    RECORD.write_bytes(at_the_crash)
    async with (after := record()).open():
        assert last < taken(after, range(1, 30))[0] <= last + 6


async def test_no_step_is_signed_before_it_is_stored_unless_the_disk_hangs(monkeypatch):
    freed = threading.Event()
    monkeypatch.setattr(os, "fsync", lambda _: freed.wait())
    async with (steps := record()).open():
        try:
            assert not steps.take(SORTIE, 1)
            monkeypatch.setattr(signed_steps, "_DISK_SECONDS", 0)
            assert (steps.take(SORTIE, 2), steps.take(SORTIE, 2)) == (True, False)
        finally:
            freed.set()
    await asyncio.to_thread(steps._writer.shutdown)


async def test_a_full_disk_does_not_silence_the_daemon():
    with file_size_limit(0):
        async with (steps := record()).open():
            assert taken(steps, [1, 2, 1, 30]) == [1, 2, 30]


@pytest.mark.parametrize("damaged", [b"", b"\xff", b'{"format": 2, "spans": []}', b"[" * 99])
async def test_a_damaged_record_is_set_aside_whole(damaged):
    RECORD.write_bytes(damaged)
    with capture_logs() as log:
        async with (steps := record()).open():
            assert taken(steps, [1]) == [1]
    assert Path(log[0]["file"]).read_bytes() == damaged
