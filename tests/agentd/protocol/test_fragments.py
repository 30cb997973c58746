"""Cutting a message into frames, and putting it together again."""

import tracemalloc

import msgpack
import pytest
from hypothesis import given
from hypothesis import strategies as st

from agentd.protocol.frames import FrameReader, FrameWriter
from support.team import Team

team = Team("radio.frame_bytes=110")
HEAD, *FRAGMENTS = FRAMES = team.frames(1, 0)


def forged(number, step=0):
    return msgpack.packb([1, 1, step, number.to_bytes(80), None])


@given(frame_bytes=st.integers(100, 500), size=st.integers(0, 1500), step=st.integers(0, 10**7))
def test_frames_fit_and_hold_the_whole_payload(frame_bytes, size, step):
    payload = (bytes(range(256)) * 6)[:size]
    frames = FrameWriter(team.sortie, 1, team.keys[1], frame_bytes).write(step, payload)
    assert max(map(len, frames)) <= frame_bytes
    assert all(len(frame) >= frame_bytes - 1 for frame in frames[:-1])
    reader = FrameReader(team.sortie, frame_bytes)
    assert b"".join(reader.read(frame).chunk for frame in frames) == payload


def test_a_message_that_just_fits_is_not_fragmented():
    size = len(Team().frames(1, 0)[0])
    assert len(Team(f"radio.frame_bytes={size}").frames(1, 0)) == 1
    assert len(Team(f"radio.frame_bytes={size - 1}").frames(1, 0)) == 2


@given(st.permutations(FRAMES * 2))
def test_frames_in_any_order_with_duplicates_make_one_message(frames):
    heard, rejected = team.outcome(frames)
    assert heard == [(1, 0)]
    assert rejected == {"replay": 1, "stray_fragment": len(FRAGMENTS)}


def test_messages_may_interleave():
    frames = [frame for pair in zip(FRAMES, team.frames(1, 1), strict=True) for frame in pair]
    assert team.outcome(frames) == ([(1, 0), (1, 1)], {})


def test_a_message_with_a_lost_fragment_is_counted_when_the_next_arrives():
    assert team.outcome(FRAMES[:-1] + team.frames(1, 1)) == ([(1, 1)], {"incomplete": 1})


def test_a_flood_of_forged_fragments_between_the_real_ones_spoils_nothing():
    frames = [f for frame in FRAMES for f in (*map(forged, range(1000)), frame)]
    assert team.outcome(frames) == ([(1, 0)], {"stray_fragment": 1000 * len(FRAMES)})


def test_the_oldest_are_evicted_so_that_stale_frames_block_no_new_message():
    stale_heads = [team.frames(1, step)[0] for step in range(64)]
    head, *fragments = team.frames(1, 64)
    for frames in [*stale_heads, head, *fragments], [*map(forged, range(999)), *fragments, head]:
        assert team.outcome(frames)[0] == [(1, 64)]


def test_a_corrupted_fragment_leaves_room_for_its_clean_copy():
    damaged = FRAGMENTS[0][:20] + b"!" + FRAGMENTS[0][21:]
    assert team.outcome([HEAD, damaged, *FRAGMENTS[1:]])[0] == []
    assert team.outcome([HEAD, damaged, *FRAGMENTS])[0] == [(1, 0)]


def test_a_signed_chain_longer_than_any_belief_is_given_up():
    heard, rejected = team.outcome(team.frames(1, 0, bytes(100_000))[:10])
    assert (heard, rejected) == ([], {"invalid_belief": 1})


def test_a_frame_larger_than_the_radio_carries_is_malformed():
    assert team.outcome([msgpack.packb([1, 1, 0, bytes(200), None])]) == ([], {"malformed": 1})


@pytest.mark.parametrize("unfinished", [forged, lambda n, step: team.frames(1, step)[0]])
def test_what_never_completes_takes_bounded_memory(unfinished):
    node, used = team.node(), []
    frames = [unfinished(step, step) for step in range(2000)]
    tracemalloc.start()
    for step, frame in enumerate(frames):
        node.step = step
        node.receive(frame)
        if step in (999, 1999):
            used.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert used[1] < 1.25 * used[0]
