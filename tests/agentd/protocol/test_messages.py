"""Which messages a receiver accepts, and the reason that it counts for each of the others."""

import tracemalloc

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from nacl.signing import SigningKey

from agentd.agent.report import StepInput
from agentd.protocol.frames import Roster, Sortie
from agentd.protocol.receiver import MAX_STEPS_AHEAD
from support.team import UNIFORM, Team

team = Team()
(GOOD,) = team.frames(1, 0)


def with_field(position, value):
    fields = msgpack.unpackb(GOOD)
    fields[position] = value
    return [msgpack.packb(fields)]


def with_value(value):
    return team.frames(1, 0, np.append(UNIFORM[1:], value))


STRANGER = SigningKey(b"s" * 32)
OTHER_RUN = Sortie(team.mission.digest, team.roster, start_ns=2)
OTHER_TEAM = Sortie(
    team.mission.digest, Roster(team.roster.agents | {4: STRANGER.verify_key}), start_ns=1
)
BAD = {
    "signed with a teammate's key": ("bad_signature", team.frames(1, 0, key=team.keys[3])),
    "from another run": ("bad_signature", team.frames(1, 0, sortie=OTHER_RUN)),
    "from another team": ("bad_signature", team.frames(1, 0, sortie=OTHER_TEAM)),
    "redated": ("bad_signature", with_field(3, 50)),
    "from another mission": ("other_mission", Team("sensor.sigma=2").frames(1, 0)),
    "from a stranger": ("unknown_sender", team.frames(9, 0, key=STRANGER)),
    "our own": ("replay", team.frames(0, 0)),
    "from the future": ("too_far_ahead", team.frames(1, MAX_STEPS_AHEAD + 1)),
    "from a later version": ("unknown_version", with_field(0, 2)),
    "NaN": ("invalid_belief", with_value(np.nan)),
    "above one": ("invalid_belief", with_value(1e-9)),
    "infinite": ("invalid_belief", with_value(np.inf)),
    "too short": ("invalid_belief", team.frames(1, 0, UNIFORM[1:])),
    "too long": ("invalid_belief", team.frames(1, 0, UNIFORM.tobytes() + b"\0")),
    "empty": ("malformed", [b""]),
    "cut off": ("malformed", [GOOD[:-1]]),
    "with a tail": ("malformed", [GOOD + b"\0"]),
    "true for a version": ("malformed", with_field(0, True)),
    "true for a sender": ("malformed", with_field(2, True)),
    "a list for a sender": ("malformed", with_field(2, [1])),
    "a negative step": ("malformed", team.frames(1, -1)),
    "a timestamp for a step": ("malformed", with_field(3, msgpack.Timestamp(1))),
    "a short signature": ("malformed", with_field(6, bytes(63))),
    "a map": ("malformed", [msgpack.packb({"sender": 1})]),
}


def test_a_good_message_is_heard():
    assert team.outcome([GOOD]) == ([(1, 0)], {})


@pytest.mark.parametrize(("reason", "frames"), BAD.values(), ids=BAD)
def test_a_bad_message_is_counted_by_reason_and_does_not_lock_its_sender_out(reason, frames):
    assert team.outcome([*frames, GOOD]) == ([(1, 0)], {reason: 1})


@pytest.mark.parametrize("value", [0.0, -np.inf, -1e308])
def test_a_belief_need_not_sum_to_one(value):
    assert team.outcome(team.frames(1, 0, np.full(32, value))) == ([(1, 0)], {})


def test_only_a_step_above_the_senders_last_is_heard():
    frames = [frame for step in (2, 2, 1, 3) for frame in team.frames(1, step)]
    assert team.outcome(frames + team.frames(2, 1)) == ([(1, 2), (1, 3), (2, 1)], {"replay": 2})


def test_no_flipped_bit_goes_unnoticed():
    number, bits = int.from_bytes(GOOD), 8 * len(GOOD)
    heard, rejected = team.outcome((number ^ 1 << bit).to_bytes(len(GOOD)) for bit in range(bits))
    assert (heard, sum(rejected.values())) == ([], bits)


def test_nested_headers_allocate_next_to_nothing():
    node = team.node()
    tracemalloc.start()
    for header in b"\xdc\x4e\x20", b"\x9f":
        node.receive(header * 20_000)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 1_000_000
    assert node.update(StepInput(1, None, None)).rejected == {"malformed": 2}


fields = st.none() | st.booleans() | st.integers(-1, 5) | st.floats() | st.binary() | st.text()


@given(st.binary() | st.lists(fields, max_size=7).map(lambda rest: msgpack.packb([1, *rest])))
def test_any_bytes_are_one_counted_rejection(frame):
    heard, rejected = team.outcome([frame])
    assert (heard, sum(rejected.values())) == ([], 1)


def test_the_mission_digest_depends_on_the_mission_and_not_on_the_truth():
    same = Team("seed=9", "name=x", "adversaries=[]", "radio.loss=0.5", "sensor.miss=0")
    assert same.mission.digest == team.mission.digest
    assert Team("agents.4.suspect_route.0.0=1").mission.digest != team.mission.digest


def test_version_one_of_the_format_stays_as_it_is():
    assert (
        team.mission.digest.hex()
        == "35e553f02e99bcc94eac64b4da78cbddd48b4bc49a2741042891435622c7b7e6"
    )
    assert team.frames(1, 7, b"belief")[0].hex() == (
        "9701c40435e553f00107c40662656c696566c0c440"
        "670a476b88b8875d944dd5e9762d1c2b3f6f1b47bf16240b44f06f097574fcf3"
        "71aff4279e1805b6c3315eb194c0795a20eaa2e76c2a7dcad7770a1191e5df05"
    )
