"""These tests fuzz saved state, both damaged and with a correct checksum from a faulty writer."""

import hashlib

import msgpack
import pytest

from agentd.agent.report import StepInput
from agentd.agent.state import UnusableState, decode_state
from agentd.protocol.receiver import MAX_STEPS_AHEAD
from support.arrays import assert_sound
from support.fuzz import MSGPACK
from support.scenarios import WITNESS
from support.team import Team

CHECKSUM = slice(16, 48)
SAVED_STEP = 30


def state_after_a_run(team):
    """Return agent 0's state, which has verdicts, grounds, fused senders and replay windows."""
    nodes = [team.node(agent) for agent in team.mission.ids]
    for step in range(1, SAVED_STEP + 1):
        frames = [frame.data for node in nodes for frame in node.broadcast(step)]
        for node in nodes:
            for frame in frames:
                node.receive(frame)
            run_step(node, step)
    nodes[0].receive(*team.frames(4, SAVED_STEP + 20))
    return nodes[0].snapshot()


def run_step(node, step):
    """Update a node whose sensor sees each agent in its range on that agent's planned route."""
    vehicles = node.mission.vehicles
    cells = {agent: vehicle.planned.at(step) for agent, vehicle in vehicles.items()}
    window = node.mission.sensors[node.id].window(cells[node.id])
    return node.update(
        StepInput(step, cells[node.id], {j: c for j, c in cells.items() if window.contains(c)})
    )


def restored(node, data):
    node.restore(data)
    return node


def test_a_damaged_state_is_refused_and_changes_nothing(fuzz):
    team = Team()
    saved, fresh = state_after_a_run(team), team.node().snapshot()
    for mutator in fuzz.cases(500, 50_000):
        node = team.node()
        data = fuzz.given(mutator.damage(saved))
        fuzz.attempt(restored, node, data, refusal=UnusableState)
        assert node.snapshot() == (saved if data == saved else fresh)
    fuzz.assert_reached("refused")


@pytest.mark.parametrize("method", [(), (WITNESS,)], ids=["adht", "witness"])
def test_a_state_with_a_correct_checksum_is_refused_or_usable(fuzz, method):
    team = Team(*method)
    saved, fresh = state_after_a_run(team), team.node().snapshot()
    fields = msgpack.unpackb(saved[CHECKSUM.stop :], strict_map_key=False)
    assert all(fields[name] for name in ("grounds", "evidence" if method else "advisers", "marks"))
    for mutator in fuzz.cases(700, 50_000):
        body = fuzz.given(_body(mutator, fields))
        node = team.node()
        data = saved[: CHECKSUM.start] + hashlib.sha256(body).digest() + body
        if fuzz.attempt(restored, node, data, refusal=UnusableState):
            _assert_usable(team, node)
        else:
            assert node.snapshot() == fresh
    fuzz.assert_reached("accepted", "refused")


def _body(mutator, fields):
    if mutator.random() < 0.7:
        return mutator.mutate(fields, MSGPACK)
    name = mutator.choice(
        [n for n in ("local_statuses", "actual_belief", "evidence") if n in fields]
    )
    return msgpack.packb(fields | {name: mutator.spoil_belief(fields[name])})


def _assert_usable(team, node):
    step = node.resume(0)
    assert node.broadcast(step)
    report = run_step(node, step)
    assert_sound(report)
    for grounds in report.grounds.values():
        assert 0 <= grounds.step <= step
        assert set(grounds.peers) <= team.keys.keys()
    state = decode_state(node.snapshot())
    for window in state.replay_windows.values():
        assert not window.has_seen(step + MAX_STEPS_AHEAD + 1), "a peer is locked out"
    if step <= team.mission.spec.steps:
        team.node().restore(node.snapshot())
