"""A node across a crash, and the files that carry it there."""

import asyncio
import os
import threading
from pathlib import Path

import pytest
from structlog.testing import capture_logs

from agentd.agent.node import Node
from agentd.agent.report import StepInput
from agentd.agent.state import UnusableState, decode_state
from agentd.daemon import runner
from agentd.daemon.api_types import Readiness
from agentd.daemon.config import load_setup
from agentd.daemon.runner import Daemon
from agentd.daemon.status import DaemonStatus
from agentd.daemon.storage import Storage
from agentd.protocol.frames import Sortie
from radio_emulator.world import World
from skyjury.simulator import Simulation
from support.arrays import assert_array_equal
from support.disks import file_size_limit
from support.field import Fleet
from support.programs import ROOT
from support.scenarios import bundled, fly, outages
from support.team import Team

team, world = Team(), World(bundled("five"))


def flown(steps, node=None):
    node = node or team.node()
    for step in range(node.step + 1, steps + 1):
        sensing = world.sense(node.id, step)
        report = node.update(sensing)
    return node, report


def restored(node):
    successor = team.node(node.id)
    successor.restore(node.snapshot())
    return successor


def test_a_restored_node_goes_on_exactly_as_it_would_have():
    node, _ = flown(8)
    successor = restored(node)
    assert (successor.verdicts, successor.grounds) == (node.verdicts, node.grounds)
    ours, theirs = flown(30, node)[1], flown(30, successor)[1]
    assert_array_equal(ours.actual_belief, theirs.actual_belief)
    assert_array_equal(ours.local_belief, theirs.local_belief)


def test_a_step_that_has_been_counted_is_never_opened_again():
    assert restored(flown(8)[0]).resume(3) == 9


def test_nothing_heard_before_a_crash_is_heard_again_whether_or_not_it_was_stored():
    node, _ = flown(8)
    stored, unstored = team.frames(1, 7) + team.frames(4, 40), team.frames(2, 9)
    for frame in stored:
        node.receive(frame)
    successor = restored(node)
    successor.resume(11)
    for frame in stored + unstored + team.frames(1, 10) + team.frames(4, 10):
        successor.receive(frame)
    report = successor.update(StepInput(11, None, None))
    assert (report.heard, report.rejected) == ([(1, 10), (4, 10)], {"replay": 3})


@pytest.mark.parametrize(("seconds", "quiet_steps"), [(0.1, 10), (0.03, 34), (5, 1)])
def test_state_is_due_when_a_verdict_changes_and_otherwise_once_a_second(seconds, quiet_steps):
    scenario, records, stored = bundled("five", f"step_seconds={seconds}"), [], [0]
    simulation = Simulation(scenario, records.extend)
    simulation.nodes[0].checkpoint()
    for step in range(1, 81):
        simulation.advance(step)
        changed = bool(records[-len(scenario.spec.agents)].verdicts)
        is_stored = simulation.nodes[0].checkpoint() is not None
        assert is_stored == (changed or step == stored[-1] + quiet_steps)
        stored += [step] * is_stored


def test_no_flipped_bit_or_lost_tail_goes_unnoticed():
    state = flown(8)[0].snapshot()
    flips = (bytes([*state[:n], state[n] ^ 1 << n % 8, *state[n + 1 :]]) for n in range(len(state)))
    node = team.node()
    for damaged in *flips, *(state[:n] for n in range(len(state))):
        with pytest.raises(UnusableState):
            node.restore(damaged)
    assert node.snapshot() == team.node().snapshot()


def test_a_state_in_format_one_still_opens():
    node = team.node()
    node.restore((ROOT / "tests/stored/state-format-1/agent-0.state").read_bytes())
    original, _ = flown(8)
    assert (node.step, node.verdicts, node.grounds) == (8, original.verdicts, original.grounds)
    assert node.actual_belief == pytest.approx(original.actual_belief)


STRANGERS = {
    "is of another mission": Team("sensor.sigma=2").node().snapshot(),
    "is of another sortie": Node(
        team.mission, Sortie(team.mission.digest, team.roster, 2), 0, team.keys[0]
    ).snapshot(),
    "is agent 1's": team.node(1).snapshot(),
    "is in format 2, and this": team.node().snapshot().replace(b"\n\0\1", b"\n\0\2", 1),
    "is damaged": b"",
}


@pytest.mark.parametrize(("reason", "state"), STRANGERS.items(), ids=STRANGERS)
def test_a_state_that_is_not_ours_is_set_aside_whole(reason, state):
    storage = Storage(Path(), 0)
    Path("agent-0.state.set-aside-1").write_text("an earlier one")
    storage.state.write_bytes(state)
    with capture_logs() as log:
        assert not storage.restore(team.node())
    storage.write(b"new", b"")
    assert reason in log[0]["reason"]
    assert Path(log[0]["file"]).read_bytes() == state
    assert Path("agent-0.state.set-aside-1").read_text() == "an earlier one"


def test_a_state_that_cannot_be_set_aside_is_not_written_over(monkeypatch):
    def refuse(*_):
        raise PermissionError(13, "Permission denied")

    storage = Storage(Path(), 0)
    storage.state.write_bytes(b"damaged")
    with capture_logs() as log, monkeypatch.context() as patch:
        patch.setattr(Path, "rename", refuse)
        storage.restore(team.node())
        storage.write(b"new", b"")
        assert (storage.state.read_bytes(), len(log), len(storage.faults)) == (b"damaged", 1, 1)
        patch.undo()
        storage.write(b"new", b"")
    assert (storage.state.read_bytes(), storage.faults) == (b"new", {})
    assert Path("agent-0.state.set-aside-1").read_bytes() == b"damaged"


def test_half_a_line_in_the_flight_log_does_not_spoil_the_next():
    Path("log").write_bytes(b"whole\nha")
    Storage(Path(), 0, "log").write(None, b"next\n")
    assert Path("log").read_bytes() == b"whole\nha\nnext\n"


def test_a_flight_log_gets_its_opening_though_the_disk_was_full_at_first():
    storage = Storage(Path(), 0, "log", opening=b"opening\n")
    with capture_logs(), file_size_limit(0):
        storage.write(None, b"lost\n")
    for line in b"first\n", b"second\n":
        storage.write(None, line)
    assert Path("log").read_bytes() == b"opening\nfirst\nsecond\n"


@pytest.fixture
def create_daemon(stack):
    Fleet(stack)
    setup = load_setup(Path("0.toml"))
    status = DaemonStatus(0, setup.mission, setup.roster)
    with capture_logs():
        yield lambda on_publish: Daemon(setup, 1, status, on_publish=on_publish)


def close_steps(daemon, steps):
    for step in range(daemon.node.step + 1, steps + 1):
        daemon.close_step(world.sense(0, step))


def stored_state():
    return decode_state(Path("state/agent-0.state").read_bytes())


async def test_a_verdict_is_on_the_disk_before_it_is_published(create_daemon):
    published = []

    def check(finished):
        stored = stored_state()
        published.extend(
            stored.verdicts[j] == verdict for j, verdict in finished.report.verdicts.items()
        )

    daemon = create_daemon(check)
    async with daemon.running():
        for step in range(1, 9):
            close_steps(daemon, step)
            await daemon.until_steps_are_published()
    assert published == [True, True]
    assert stored_state().step == 8


async def test_a_disk_that_hangs_stops_neither_the_steps_nor_the_verdicts(
    create_daemon, monkeypatch
):
    freed, published = threading.Event(), []
    monkeypatch.setattr(os, "fsync", lambda _: freed.wait())
    monkeypatch.setattr(runner, "_DISK_SECONDS", 0.05)
    daemon = create_daemon(published.append)
    try:
        async with daemon.running():
            for step in range(1, 9):
                close_steps(daemon, step)
                await daemon.until_steps_are_published()
    finally:
        freed.set()
        await asyncio.to_thread(daemon._writer.shutdown)
    assert sum(len(finished.report.verdicts) for finished in published) == 2
    assert daemon._status.snapshot(Readiness(checks={})).warnings == ["the disk does not answer"]


def test_in_the_simulator_an_agent_resumes_from_its_saved_beliefs():
    result = fly(bundled("five", outages((1, 30, 40))))
    assert [record.step for record in result.of(1)] == [*range(30), *range(40, 101)]
    assert result.of(1)[30].belief_in_truth > 0.99
    assert (result.summary.settled_step, result.summary.verdict_step) == (17, 17)
    assert result.summary.radio.dropped["dead_node"] > 0
