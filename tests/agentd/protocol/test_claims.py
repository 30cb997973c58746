"""Claims on the wire: their bytes, and whose word counts against whom."""

import math
import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from nacl.signing import SigningKey

from agentd.agent.node import Node
from agentd.agent.report import StepInput
from agentd.common.geometry import Position
from agentd.protocol.frames import FrameWriter, Roster, Sortie
from agentd.protocol.messages import Claim, ClaimCodec, Deviation, DeviationKind
from support.flights import team

CODEC = ClaimCodec([3, 7, 20], f=1)
EAST = Deviation.of(DeviationKind.BESIDE, 61.7, 5, (60, 9), leg=4)
FAR_OFF = Position(900, 900, 30)


def test_a_claim_takes_fourteen_bytes_and_a_reason_twelve_more():
    claim = Claim(8, Position(1234.5, -20.25, None), fraction=0.75)
    assert len(CODEC.encode(9, claim, {})) == 14
    assert len(data := CODEC.encode(9, claim, {7: EAST, 20: EAST})) == 26
    assert CODEC.decode(9, data) == (claim, {20: EAST})
    assert CODEC.decode(300, CODEC.encode(300, claim, {})) == (None, {})
    assert EAST.describe() == "62 m east of leg 4 for 5 s"


@given(st.binary(min_size=14, max_size=14) | st.binary(min_size=26, max_size=26) | st.binary())
def test_any_bytes_are_refused_or_give_a_finite_claim_and_reasons_that_can_be_printed(data):
    try:
        claim, deviations = CODEC.decode(100, data)
    except ValueError:
        return
    assert claim is None or (claim.step >= 0 and all(math.isfinite(a or 0) for a in claim.position))
    assert all(each.describe().isprintable() for each in deviations.values())


class Listener:
    """This holds agent 0, and the keys with which to send it anything."""

    def __init__(self):
        self.mission = team(size=4).mission
        self._keys = {agent: SigningKey.generate() for agent in self.mission.ids}
        roster = {agent: key.verify_key for agent, key in self._keys.items()}
        self._sortie = Sortie(self.mission.digest, Roster(roster), 1)
        self.node = self.new_node()
        self.node.launch()

    def new_node(self):
        return Node(self.mission, self._sortie, 0, self._keys[0])

    def send(self, sender, trailer, *, step=None, accused=(), key_of=None):
        evidence = np.where(np.isin(self.mission.ids, accused), -np.inf, 0.0).tobytes()
        writer = FrameWriter(self._sortie, sender, self._keys[key_of or sender], 60_000)
        for frame in writer.write(self.node.step if step is None else step, evidence + trailer):
            self.node.receive(frame)

    def trailer(self, position=None, deviations={}):  # noqa: B006
        return self.mission.claim_codec.encode(
            0, Claim(0, position) if position else None, deviations
        )

    def close_step(self):
        return self.node.update(StepInput(self.node.step + 1, None, None))


def test_a_claim_counts_against_nobody_but_its_signer():
    listener = Listener()
    for _ in range(9):
        listener.send(1, listener.trailer(FAR_OFF), key_of=2)
        listener.send(2, listener.trailer(FAR_OFF, {3: EAST}), accused=[1, 3])
        assert listener.close_step().rejected == {"bad_signature": 1}
    assert [j for j, verdict in listener.node.verdicts.items() if verdict == "accused"] == [2]


def test_an_accusation_on_the_word_of_peers_has_their_reason_and_survives_a_restart():
    listener = Listener()
    for witness in 2, 3:
        listener.send(witness, listener.trailer(None, {1: EAST}), accused=[1])
    report = listener.close_step()
    assert report.flight_status == {1: "off_mission"}
    assert report.grounds[1].reason == "62 m east of leg 4 for 5 s, according to agent 2"
    successor = listener.new_node()
    successor.restore(listener.node.snapshot())
    restated = successor.update(StepInput(successor.resume(5), None, None))
    assert (restated.flight_status[1], restated.grounds) == ("off_mission", report.grounds)
    assert successor.flights.deviations == {1: EAST}


def test_a_claim_from_the_future_does_not_hide_those_that_follow():
    listener = Listener()
    listener.send(1, listener.trailer(Position(100, 100, 0)), step=60)
    for _ in range(9):
        listener.send(1, listener.trailer(FAR_OFF))
        listener.close_step()
    assert listener.node.verdicts[1] == "accused"


@pytest.mark.parametrize(
    "trailer",
    [
        b"",
        struct.pack("<fffB", math.inf, 0, 0, 0),
        struct.pack("<fffB", 0, 0, 0, 9),
        bytes(13) + struct.pack("<HBBIHH", 4, 0, 0, 0, 0, 0),
        bytes(13) + struct.pack("<HBBIHH", 0, 99, 0, 0, 0, 0),
        bytes(13 + 24),
    ],
    ids=["none", "infinite", "too old", "no such agent", "no such kind", "too many reasons"],
)
def test_a_message_with_a_bad_claim_is_rejected(trailer):
    listener = Listener()
    listener.send(1, trailer)
    report = listener.close_step()
    assert (report.heard, report.rejected) == ([], {"invalid_belief": 1})
