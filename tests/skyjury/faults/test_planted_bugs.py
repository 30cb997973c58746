"""These tests plant bugs in the production code. Each invariant must catch at least one."""

import shlex
from collections import Counter
from dataclasses import replace

import msgspec
import numpy as np
import pytest
from click.testing import CliRunner

from agentd.agent import node, orders, state
from agentd.agent.flight_monitor import FlightMonitor
from agentd.agent.node import Node
from agentd.agent.orders import OrderBook
from agentd.inference.algorithms import Witness
from agentd.inference.rules import RULES, Inbox
from agentd.mission.corridor import Corridor
from agentd.mission.model import Mission
from agentd.protocol.frames import Sortie
from agentd.protocol.receiver import Receiver, ReplayWindow
from radio_emulator.radio.counters import Drop
from radio_emulator.radio.medium import Medium
from skyjury import simulator
from skyjury.__main__ import skyjury
from skyjury.faults import invariants
from skyjury.faults.invariants import Invariant
from skyjury.faults.run import run_seed

QUICK_SEEDS = range(60)


def trim_one_too_few(monkeypatch):
    """Trim f - 1 values, and leave the quorum as it should be."""
    for rule in RULES.values():

        def fuse(self, beliefs, sources, fuse=rule.fuse):
            return fuse(replace(self, f=max(0, self.f - 1)), beliefs, sources)

        monkeypatch.setattr(rule, "fuse", fuse)


def skip_the_signature_check(monkeypatch):
    monkeypatch.setattr(Sortie, "verify", lambda *_: None)


def count_a_sender_twice(monkeypatch):
    """Count a sender twice if it sends again before the inbox is used, as a list would."""
    put, take, clear = Inbox.put, Inbox.take, Inbox.clear

    def times(inbox):
        return vars(inbox).setdefault("times", Counter())

    def counting_put(inbox, sender, belief):
        times(inbox)[sender] += 1
        put(inbox, sender, belief)

    def doubling_take(inbox, tests):
        copies = [min(2, n) for _, n in sorted(vars(inbox).pop("times").items())]
        return tuple(np.repeat(rows, copies, axis=0) for rows in take(inbox, tests))

    monkeypatch.setattr(Inbox, "put", counting_put)
    monkeypatch.setattr(Inbox, "take", doubling_take)
    monkeypatch.setattr(Inbox, "clear", lambda inbox: (times(inbox).clear(), clear(inbox)))


def shift_the_witnesses_f(monkeypatch, change):
    init = Witness.__init__

    def shifted(witness, model, saved):
        init(witness, replace(model, f=max(0, model.f + change)), saved)

    monkeypatch.setattr(Witness, "__init__", shifted)


def take_one_witness_too_few(monkeypatch):
    shift_the_witnesses_f(monkeypatch, -1)


def wait_for_a_witness_too_many(monkeypatch):
    shift_the_witnesses_f(monkeypatch, +1)


def accept_non_contacts(monkeypatch):
    monkeypatch.setattr(Mission, "accepted_by", lambda *_: None)


def never_reach_a_quorum(monkeypatch):
    has_quorum = Inbox.has_quorum
    monkeypatch.setattr(Inbox, "has_quorum", lambda inbox, _: has_quorum(inbox, 1000))


def accept_replays(monkeypatch):
    monkeypatch.setattr(ReplayWindow, "has_seen", lambda *_: False)


def leave_losses_uncounted(monkeypatch):
    drop = Medium._drop

    def forgetful(medium, sender, listener, reason):
        if reason != Drop.LOSS:
            drop(medium, sender, listener, reason)

    monkeypatch.setattr(Medium, "_drop", forgetful)


def save_only_every_ten_steps(monkeypatch):
    monkeypatch.setattr(Node, "checkpoint", lambda n: None if n.step % 10 else n.snapshot())


def skip_the_checksum(monkeypatch):
    def decode(data):
        try:
            return msgspec.msgpack.decode(data[state._HEADER.size :], type=state.State)
        except (msgspec.DecodeError, UnicodeError) as error:
            raise state.UnusableState(error) from None

    monkeypatch.setattr(node, "decode_state", decode)


def restore_anyones_state(monkeypatch):
    monkeypatch.setattr(node, "check_own", lambda *_: None)


def trust_the_states_length(monkeypatch):
    def decode(data):
        state._HEADER.unpack_from(data)
        return state.decode_state(data)

    monkeypatch.setattr(node, "decode_state", decode)


def allow_no_way_home(monkeypatch):
    monkeypatch.setattr(Corridor, "transits_through", lambda *_: [])


def ignore_the_claims_of_peers(monkeypatch):
    monkeypatch.setattr(FlightMonitor, "receive_claim", lambda *_, **__: None)


def let_old_evidence_return(monkeypatch):
    receive_digest = OrderBook.receive_digest
    monkeypatch.setattr(OrderBook, "receive_digest", lambda *given: receive_digest(*given) or True)


def allow_no_way_to_a_new_mission(monkeypatch):
    monkeypatch.setattr(Corridor, "transits_from", lambda *_: [])


def sign_orders_for_any_sortie(monkeypatch):
    for module in (orders, simulator, invariants):
        monkeypatch.setattr(module, "scope_of", lambda *_, **__: b"")


def pass_no_order_on(monkeypatch):
    monkeypatch.setattr(OrderBook, "frames_to_send", lambda _: [])


def accept_revoked_keys(monkeypatch):
    monkeypatch.setattr(
        Receiver, "_revoked", property(lambda _: (), lambda *_: None), raising=False
    )


def store_no_order(monkeypatch):
    monkeypatch.setattr(node, "StoredOrder", lambda step, _: state.StoredOrder(step, []))


PLANTED = [
    (let_old_evidence_return, Invariant.NO_FALSE_ACCUSATION),
    (allow_no_way_to_a_new_mission, Invariant.NO_FALSE_ACCUSATION),
    (sign_orders_for_any_sortie, Invariant.AUTHORITY),
    (pass_no_order_on, Invariant.DELIVERY),
    (accept_revoked_keys, Invariant.OBEDIENCE),
    (store_no_order, Invariant.DURABILITY),
    (allow_no_way_home, Invariant.NO_FALSE_ACCUSATION),
    (ignore_the_claims_of_peers, Invariant.DETECTION),
    (trim_one_too_few, Invariant.SAFETY),
    (skip_the_signature_check, Invariant.SAFETY),
    (count_a_sender_twice, Invariant.SAFETY),
    (take_one_witness_too_few, Invariant.SAFETY),
    (accept_non_contacts, Invariant.SAFETY),
    (wait_for_a_witness_too_many, Invariant.RELAY),
    (skip_the_signature_check, Invariant.AUTHENTICITY),
    (never_reach_a_quorum, Invariant.CONVERGENCE),
    (accept_replays, Invariant.FRESHNESS),
    (leave_losses_uncounted, Invariant.COUNTERS),
    (save_only_every_ten_steps, Invariant.DURABILITY),
    (skip_the_checksum, Invariant.INTEGRITY),
    (restore_anyones_state, Invariant.INTEGRITY),
    (trust_the_states_length, Invariant.NO_EXCEPTION),
]


@pytest.mark.sampled(every=4)
@pytest.mark.parametrize(("plant", "invariant"), PLANTED)
def test_a_planted_bug_is_caught_by_the_first_seeds(plant, invariant, monkeypatch):
    plant(monkeypatch)
    assert any(invariant in run_seed(seed).violations for seed in QUICK_SEEDS)


def test_every_invariant_has_a_planted_bug():
    assert {invariant for _, invariant in PLANTED} == set(Invariant)


def test_a_failure_prints_the_command_that_repeats_it(monkeypatch):
    trim_one_too_few(monkeypatch)
    found = CliRunner().invoke(skyjury, ["faults"])
    assert found.exit_code == 1
    assert "  safety, at step " in found.output
    program, *arguments = shlex.split(found.output.partition("Repeat it with: ")[2])
    repeated = CliRunner().invoke(skyjury, arguments)
    assert (program, arguments[:2], repeated.exit_code) == ("skyjury", ["faults", "--seed"], 1)
    assert repeated.output.endswith(found.output)
