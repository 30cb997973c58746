"""Orders between nodes that pass bytes to each other: who may give one, and what they add up to."""

import itertools
import random

import numpy as np
import pytest

from agentd.agent.orders import ORDER_BYTES_PER_MESSAGE, Action, Order, Task
from agentd.agent.report import StepInput
from agentd.agent.state import UnusableState
from agentd.common.geometry import Position
from agentd.common.schema import ConfigError, build
from agentd.inference.verdicts import Verdict
from agentd.mission.flight_plan import FlightSpec
from agentd.protocol.frames import ORDER_MARK, Reason, Rejected, Roster, Sortie
from agentd.protocol.messages import Claim
from support import flights
from support.scenarios import OPEN
from support.team import OrderedTeam, Team

EXCUSE, REINSTATE, RETASK, REVOKE = Action


team = OrderedTeam(*OPEN)


def deliver(node, frames, source=None):
    for frame in frames:
        node.receive(getattr(frame, "data", frame), source)


def close_step(node):
    return node.update(StepInput(node.step + 1, None, None))


def accuse_agent_two(node):
    """Close a step in which the sensor looks where agent 2 should be, and sees nothing."""
    step = node.step + 1
    cell = node.mission.vehicles[2].planned.at(step)
    node.update(StepInput(step, cell, {}, unwatched=(0, 1, 3, 4), is_from_model=True))
    assert node.verdicts[2] == Verdict.ACCUSED


def order_frames(frames):
    return [frame.data for frame in frames if frame.data.startswith(ORDER_MARK)]


def survey(legs):
    rng = random.Random(legs)
    places = (flights.to(rng.randrange(1000), rng.randrange(1000)) for _ in range(legs))
    return Task(flight=build(FlightSpec, flights.flight(*places)))


@pytest.mark.parametrize(
    "change",
    [
        {"key": team.keys[3]},
        {"start_ns": 2},
        {"mission_digest": bytes(32)},
        {"roster_digest": Roster(team.roster.agents).digest},
    ],
)
def test_only_the_operators_order_for_this_very_sortie_is_taken(change):
    node = team.node()
    deliver(node, team.signed(5, EXCUSE, 3, **change))
    assert (close_step(node).rejected, node.orders.held) == ({"bad_signature": 1}, {})
    deliver(node, team.signed(5, EXCUSE, 3))
    assert node.excused == [3]


def test_no_byte_of_an_order_can_be_changed_added_or_cut():
    (frame,), node = team.signed(5, EXCUSE, 3), team.node()
    flipped = (frame[:n] + bytes([frame[n] ^ 1]) + frame[n + 1 :] for n in range(len(frame)))
    deliver(node, [*flipped, *(frame[:n] for n in range(len(frame))), frame + b"\0"])
    assert (sum(close_step(node).rejected.values()), node.orders.held) == (2 * len(frame) + 1, {})


def test_a_team_with_no_operator_takes_no_order():
    with pytest.raises(Rejected) as refusal:
        Team(*OPEN).node().take_order(*team.signed(5, EXCUSE, 3))
    assert refusal.value.reason == Reason.UNKNOWN_SENDER


@pytest.mark.parametrize("order", [(5, REVOKE, 9), (5, RETASK, 1, survey(1)), (5, RETASK, 1)])
def test_a_signed_order_that_the_mission_cannot_take_changes_nothing(order):
    node = team.node_with_orders(order, order)
    assert (close_step(node).rejected, node.orders.digest) == ({"malformed": 2}, b"")


def test_bad_orders_count_against_their_sources_rate_limit_and_copies_of_good_ones_do_not():
    node, forged = team.node(), team.signed(5, EXCUSE, 3, key=team.keys[3])
    deliver(node, forged * 100, source="the traitor")
    deliver(node, team.signed(6, EXCUSE, 1) * 100 + team.signed(7, EXCUSE, 2), source="a good peer")
    assert close_step(node).rejected == {"bad_signature": 16, "flood": 84}
    assert node.excused == [1, 2]


def test_orders_add_up_to_the_same_in_whatever_sequence_they_come():
    first, second = (Task(route=((x, 9),)) for x in (1, 2))
    orders = [
        (1, RETASK, 2, first),
        (2, RETASK, 2, second),
        (3, EXCUSE, 2),
        (-7, EXCUSE, 3),
        (4, REINSTATE, 3),
    ]
    nodes = [
        team.node_with_orders(*each, (5, REVOKE, 3)) for each in itertools.permutations(orders)
    ]
    assert len({node.orders.digest for node in nodes}) == 1
    for node in nodes:
        assert (node.excused, node.orders.revoked) == ([2], {3})
        assert node.mission.vehicles[2].planned.at(50) == (2, 9)
        assert node.mission.digest == team.mission.digest


def test_a_reinstatement_withdraws_an_accusation_once_however_it_is_repeated_or_held_back():
    node = team.node()
    accuse_agent_two(node)
    deliver(node, team.signed(20, REINSTATE, 2))
    assert close_step(node).verdicts == {2: Verdict.UNDECIDED}
    accuse_agent_two(node)
    deliver(node, team.signed(20, REINSTATE, 2) + team.signed(10, REINSTATE, 2))
    assert (close_step(node).verdicts, len(node.orders.held)) == ({}, 2)


def test_old_evidence_returns_neither_from_peers_that_lack_the_order_nor_from_replays():
    accusers, node = (
        [team.node(agent) for agent in (1, 4)],
        team.node_with_orders((5, REINSTATE, 2)),
    )
    for accuser in accusers:
        accuse_agent_two(accuser)
    old_messages = [frame for accuser in accusers for frame in accuser.broadcast(2)]
    without_order = team.node()
    for listener in (without_order, node):
        deliver(listener, old_messages)
        close_step(listener)
    assert (without_order.verdicts[2], node.verdicts[2]) == (Verdict.ACCUSED, Verdict.UNDECIDED)

    for accuser in accusers:  # They get the order, and then miss it again.
        deliver(accuser, node.broadcast(2))
        assert close_step(accuser).verdicts == {2: Verdict.UNDECIDED}
        accuse_agent_two(accuser)
        deliver(node, accuser.broadcast(4))
    assert close_step(node).grounds[2].peers == [1, 4]


def test_an_excuse_that_a_peer_lacks_costs_none_of_its_beliefs():
    node = team.node_with_orders((5, EXCUSE, 3))
    for sender in (1, 4):
        deliver(node, team.frames(sender, 0, np.array([0, 0, -np.inf, 0, 0.0])))
    assert close_step(node).verdicts == {2: Verdict.ACCUSED}


def test_a_revoked_key_is_ignored_and_what_it_had_sent_is_dropped():
    node, against_two = team.node(), np.array([0, 0, -np.inf, 0, 0.0])
    deliver(node, team.frames(3, 0, against_two))
    close_step(node)
    deliver(node, team.signed(5, REVOKE, 3))
    deliver(node, team.frames(3, 1, against_two) + team.frames(4, 1, against_two))
    report = close_step(node)
    assert (report.rejected, report.heard, report.verdicts) == ({"revoked": 1}, [(4, 1)], {})


def test_orders_survive_a_restart_and_are_not_obeyed_a_second_time():
    task = Task(route=((1, 9),), handover_seconds=10)
    node = team.node_with_orders(
        (1, REINSTATE, 2), (2, EXCUSE, 3), (3, REVOKE, 4), (4, RETASK, 1, task)
    )
    accuse_agent_two(node)
    successor = team.node()
    successor.restore(node.checkpoint())
    deliver(successor, team.signed(1, REINSTATE, 2) + team.frames(4, 1))
    assert close_step(successor).rejected == {"revoked": 1}
    assert (successor.verdicts[2], successor.excused) == (Verdict.ACCUSED, [3])
    assert successor.mission.vehicles[1].planned.at(50) == (1, 9)
    assert (successor.orders.digest, successor.orders.judged_from) == (
        node.orders.digest,
        {2: 1, 1: 101},
    )


def test_a_handover_counts_from_when_a_restarted_node_joins_the_sortie():
    flight_team = OrderedTeam(scenario=flights.team())
    node = flight_team.node()
    node.update(StepInput(74, None, None))
    deliver(
        node, flight_team.signed(5, RETASK, 1, Task(flight=survey(2).flight, handover_seconds=30))
    )
    for step in range(node.resume(121), 151):
        node.flights.add_claim(1, Claim(step, Position(5000, 100 * step, 30)))
        assert close_step(node).verdicts.get(1) != Verdict.ACCUSED
    successor = flight_team.node()
    successor.restore(node.snapshot())
    successor.resume(200)
    assert successor.orders.judged_from == {1: 151}


def test_an_order_is_stored_at_the_next_step_and_verified_again_when_it_is_read():
    node = team.node()
    node.checkpoint()
    deliver(node, team.signed(5, EXCUSE, 3))
    state = node.checkpoint()
    team_of_another = OrderedTeam(*OPEN)
    team_of_another.sortie = Sortie(team.mission.digest, team.roster, 1, team.keys[3].verify_key)
    with pytest.raises(UnusableState, match="an order that the operator did not sign"):
        team_of_another.node().restore(state)


def test_a_node_repeats_an_order_only_while_a_teammate_may_lack_it():
    node, order = team.node_with_orders((5, REVOKE, 4)), team.signed(5, REVOKE, 4)
    for step, peer in enumerate([1, 2, 3], 1):
        assert order_frames(node.broadcast(step)) == order
        deliver(node, team.node_with_orders((5, REVOKE, 4), agent=peer).broadcast(step))
        assert close_step(node).messages_sent == 1
    assert order_frames(node.broadcast(4)) == []
    deliver(node, team.node(2).broadcast(4))  # It has lost its state.
    assert order_frames(node.broadcast(5)) == order


@pytest.mark.parametrize("frame_bytes", [100, 255, 60_000])
def test_a_long_mission_arrives_whole_through_small_frames_and_loss(frame_bytes):
    flight_team = OrderedTeam(scenario=flights.team({"radio.frame_bytes": frame_bytes}))
    task, rng = survey(300), random.Random(1)
    sender, listener = flight_team.node_with_orders((5, RETASK, 1, task)), flight_team.node(2)
    for step in range(1, 60):
        frames = sender.broadcast(step)
        assert max(len(frame.data) for frame in frames) <= min(frame_bytes, 255)
        assert sum(map(len, order_frames(frames))) <= ORDER_BYTES_PER_MESSAGE
        deliver(listener, (frame for frame in frames if rng.random() > 0.3))
        deliver(sender, listener.broadcast(step))
        for node in (sender, listener):
            node.update(StepInput(step, None, None))
    assert listener.mission.corridors[1].flight == task.flight


def test_a_mission_too_long_for_an_order_is_refused_with_its_size():
    with pytest.raises(ConfigError, match=r"it takes [\d,]+ bytes, and an order holds 32,768"):
        Order(5, RETASK, 1, survey(10_000)).check(flights.team().mission.spec)
