import random

import numpy as np
import pytest

from agentd.mission.coverage import Coverage
from agentd.mission.radio import RadioSpec
from agentd.protocol.frames import Frame
from agentd.testbed.messages import PacketCounts, TransmittedFrame
from radio_emulator.radio.counters import RadioCounters
from radio_emulator.radio.medium import Medium
from radio_emulator.radio.propagation import Impairments, Topology
from radio_emulator.scenario_file import RadioTable, extract
from support.medium import deliveries

STEP_NS = 100_000_000
FOR_EVER = 10**18
CELLS = np.array([[0, 0], [3, 3], [4, 0]])
RANGES = {10: 3, 20: 1, 30: 4}


def air(seed=0, ranges=RANGES, **radio):
    table = RadioTable(range=3, **radio)
    reaches = {n: Coverage(r) for n, r in ranges.items()}
    radio, impairments = extract(RadioSpec, table), extract(Impairments, table)
    topology = Topology(radio, impairments, reaches, lambda step: CELLS, STEP_NS, seed=seed)
    return Medium(topology)


def send(medium, sender=10, count=1, listener=None, step=1):
    for serial in range(count):
        medium.transmit(sender, TransmittedFrame(Frame(serial.to_bytes(4), listener), step, serial))


def books(medium):
    accounts = medium.close()
    assert accounts.offered == accounts.delivered + sum(accounts.dropped.values())
    return accounts.delivered, {reason: n for reason, n in accounts.dropped.items() if n}


@pytest.mark.parametrize(("sender", "listeners"), [(10, [20]), (20, []), (30, [10, 20])])
def test_the_senders_range_decides_who_hears_so_links_can_be_one_way(sender, listeners):
    medium = air()
    send(medium, sender)
    assert [delivery.listener for delivery in deliveries(medium.arrivals_in(1))] == listeners


def test_a_frame_for_one_listener_reaches_no_other():
    medium = air()
    send(medium, 30, listener=20)
    assert [delivery.listener for delivery in deliveries(medium.arrivals_in(1))] == [20]
    assert books(medium) == (1, {"not_addressed": 1})


def test_a_flawless_radio_carries_what_one_that_throws_its_dice_in_vain_does():
    flawless, lucky = air(delay_ms=30), air(delay_ms=30, loss=1e-300)
    for medium in flawless, lucky:
        medium.mark_dead(10)
        for sender in RANGES:
            send(medium, sender, count=3)
        send(medium, 30, step=2)
    assert deliveries(flawless.arrivals_in(1)) == deliveries(lucky.arrivals_in(1))
    assert (
        books(flawless) == books(lucky) == (6, {"out_of_range": 9, "dead_node": 3, "in_flight": 2})
    )


def test_range_is_tested_before_loss():
    medium = air(loss=1.0)
    send(medium)
    assert books(medium) == (0, {"out_of_range": 1, "loss": 1})


def test_frames_for_a_dead_node_and_frames_still_in_the_air_have_their_own_reasons():
    medium = air()
    send(medium, 30, step=1)
    send(medium, 30, step=2)
    medium.mark_dead(20)
    assert len(deliveries(medium.arrivals_in(1))) == 1
    assert books(medium) == (1, {"dead_node": 1, "in_flight": 2})


def test_impairments_come_at_the_rates_asked_for():
    medium, sent = air(loss=0.3, duplicate=0.2, corrupt=0.1), 5000
    send(medium, count=sent)
    deliveries(medium.arrivals(FOR_EVER))
    delivered, dropped = books(medium)
    copies = sent + medium.counters.duplicated
    assert medium.counters.offered == sent + copies
    assert copies / sent == pytest.approx(1.2, abs=0.02)
    assert dropped["loss"] / copies == pytest.approx(0.3, abs=0.02)
    assert medium.counters.corrupted / delivered == pytest.approx(0.1, abs=0.02)


def test_a_corrupted_frame_is_delivered_with_one_bit_flipped():
    medium = air(corrupt=1.0)
    send(medium, count=100)
    flips = [int.from_bytes(d.data) ^ d.serial for d in deliveries(medium.arrivals_in(1))]
    assert [flip.bit_count() for flip in flips] == [1] * 100


@pytest.mark.parametrize(("delay_ms", "arrival_step"), [(0, 3), (99, 3), (100, 4), (250, 5)])
def test_delay_counts_from_the_opening_of_the_step_and_does_not_pile_up(delay_ms, arrival_step):
    medium = air(delay_ms=delay_ms)
    send(medium, count=50, step=3)
    assert deliveries(medium.arrivals_in(arrival_step - 1)) == []
    assert len(deliveries(medium.arrivals_in(arrival_step))) == 50


def test_jitter_spreads_frames_evenly_after_the_delay():
    medium = air(delay_ms=100, jitter_ms=200)
    send(medium, count=2000)
    by_step = [len(deliveries(medium.arrivals_in(step))) for step in (1, 2, 3, 4)]
    assert by_step == pytest.approx([0, 1000, 1000, 0], rel=0.1)


def test_a_frames_fate_depends_on_the_seed_and_not_on_the_order_of_sending():
    def arrivals(seed, order):
        medium = air(seed, loss=0.3, duplicate=0.3, corrupt=0.3, jitter_ms=300)
        sendings = [(node, step, n) for node in RANGES for step in (1, 2, 3) for n in range(5)]
        random.Random(order).shuffle(sendings)
        for node, step, n in sendings:
            medium.transmit(node, TransmittedFrame(Frame(bytes([node, step, n])), step, n))
        return deliveries(medium.arrivals(FOR_EVER))

    assert arrivals(seed=1, order=1) == arrivals(seed=1, order=2) != arrivals(seed=2, order=1)


def test_a_longer_range_changes_nothing_for_those_who_heard_already():
    def heard_by_20(reach):
        medium = air(ranges=RANGES | {30: reach}, loss=0.3, duplicate=0.3, jitter_ms=300)
        send(medium, 30, count=50)
        return [
            delivery
            for delivery in deliveries(medium.arrivals(FOR_EVER))
            if delivery.listener == 20
        ]

    assert heard_by_20(reach=3) == heard_by_20(reach=4) != []


@pytest.mark.parametrize(
    ("theirs", "dead", "offered", "delivered", "dropped"),
    [
        (PacketCounts(sent=5, received=10, newest=10), False, 10, 10, {}),
        (PacketCounts(sent=7, received=10, newest=10), False, 18, 10, {"host_loss": 8}),
        (
            PacketCounts(sent=5, received=6, newest=9),
            False,
            10,
            6,
            {"host_loss": 3, "in_flight": 1},
        ),
        (PacketCounts(sent=4, received=8, newest=8), True, 10, 8, {"dead_node": 2}),
    ],
)
def test_the_accounts_follow_what_a_daemon_says_it_got(theirs, dead, offered, delivered, dropped):
    accounts = RadioCounters(offered=10, delivered=10)
    accounts.reconcile(PacketCounts(sent=10, received=5, newest=5), theirs, listeners=4, dead=dead)
    assert (accounts.offered, accounts.delivered) == (offered, delivered)
    assert {reason: n for reason, n in accounts.dropped.items() if n} == dropped
