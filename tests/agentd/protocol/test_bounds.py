"""What one hostile transmitter can cost a listener, and cannot cost an honest peer."""

import msgpack
import pytest

from agentd.agent.report import StepInput
from agentd.protocol.frames import Sortie
from agentd.protocol.receiver import MAX_STEPS_AHEAD, Endpoint, ReplayWindow
from support.team import Team

team, small = Team(), Team("radio.frame_bytes=110")
FORGED = team.frames(1, 0, key=team.keys[3])[0]


def outcome(node, *arrivals):
    for source, frames in arrivals:
        for frame in frames:
            node.receive(frame, source)
    report = node.update(StepInput(node.step + 1, None, None))
    return report.heard, report.rejected


def test_a_flood_in_an_honest_peers_name_costs_few_signatures_and_spares_that_peer(monkeypatch):
    verified, verify, node = [], Sortie.verify, team.node()
    monkeypatch.setattr(Sortie, "verify", lambda *a: (verified.append(1), verify(*a)))
    heard, rejected = outcome(node, ("attacker", [FORGED] * 1000), ("honest", team.frames(1, 0)))
    assert (heard, rejected, len(verified)) == ([(1, 0)], {"bad_signature": 16, "flood": 984}, 17)
    assert outcome(node, ("attacker", team.frames(3, 1))) == (
        [(3, 1)],
        {},
    )  # The limit is per step.


def test_good_messages_are_never_a_flood_however_many_share_a_source():
    frames = [f for step in range(60) for peer in range(1, 5) for f in small.frames(peer, step)]
    heard, rejected = outcome(small.node(), ("gateway", frames))
    assert (len(heard), rejected) == (240, {})


def test_a_flood_from_ever_new_addresses_does_not_crowd_out_a_peer_that_has_been_heard():
    node = team.node()
    outcome(node, ("honest", team.frames(1, 0)))
    flood = [(address, [b"junk"]) for address in range(2000)]
    heard, rejected = outcome(node, *flood, ("honest", team.frames(1, 1)))
    assert (heard, rejected) == ([(1, 1)], {"malformed": 512, "flood": 1488})


def test_a_host_has_one_rate_limit_however_many_ports_it_sends_from():
    flood = [(Endpoint("attacker", port), [FORGED]) for port in range(2000)]
    heard, rejected = outcome(team.node(), *flood, (Endpoint("new", 1), team.frames(1, 0)))
    assert (heard, rejected) == ([(1, 0)], {"bad_signature": 16, "flood": 1984})


def test_a_peer_that_has_been_heard_is_still_heard_on_the_attackers_own_host():
    node, honest = team.node(), Endpoint("shared", 1)
    outcome(node, (honest, team.frames(1, 0)))
    flood = Endpoint("shared", 2), [FORGED] * 100
    assert outcome(node, flood, (honest, team.frames(1, 1)))[0] == [(1, 1)]


def test_a_listed_peer_is_not_crowded_out_before_it_has_been_heard():
    flood = [(Endpoint(f"host-{n}", 1), [b"junk"]) for n in range(2000)]
    listed = Endpoint("peer", 1, is_listed=True)
    assert outcome(team.node(), *flood, (listed, team.frames(1, 0)))[0] == [(1, 0)]


def test_forged_fragments_from_many_ports_evict_only_their_own_hosts():
    node, honest, (head, *fragments) = small.node(), Endpoint("honest", 1), small.frames(1, 60)
    outcome(node, (honest, fragments))
    for step in range(20):
        forged = [msgpack.packb([1, 1, 60, (100 * step + n).to_bytes(80), None]) for n in range(50)]
        outcome(node, *((Endpoint("attacker", 100 * step + n), [f]) for n, f in enumerate(forged)))
    assert outcome(node, (honest, [head]))[0] == [(1, 60)]


def test_forged_fragments_do_not_evict_honest_ones_that_came_early():
    head, *fragments = small.frames(1, 0)
    forged = [msgpack.packb([1, 1, 0, n.to_bytes(80), None]) for n in range(1000)]
    floods = [(address, forged[address::20]) for address in range(20)]
    assert outcome(small.node(), ("honest", fragments), *floods, ("honest", [head]))[0] == [(1, 0)]


@pytest.mark.parametrize("ahead", [9, MAX_STEPS_AHEAD, MAX_STEPS_AHEAD + 1, 10**7])
def test_a_message_dated_ahead_locks_nobody_out_and_cannot_be_replayed(ahead):
    node, early = team.node(), team.frames(1, ahead)
    outcome(node, (None, early))
    for step in range(1, 5):
        heard, _ = outcome(node, (None, team.frames(1, step) + team.frames(2, step)))
        assert heard == [(1, step), (2, step)]
    if ahead <= MAX_STEPS_AHEAD:
        assert outcome(node, (None, early)) == ([], {"replay": 1})


def test_a_sender_that_is_always_ahead_takes_bounded_memory():
    window = ReplayWindow()
    for step in range(1000):
        assert not window.has_seen(step + 50)
        window.mark_seen(step + 50, own_step=step)
    assert all(map(window.has_seen, range(1050)))
    assert len(window.early) <= MAX_STEPS_AHEAD
