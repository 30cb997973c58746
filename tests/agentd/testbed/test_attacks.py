"""Every attack, as real processes."""

import os
from contextlib import ExitStack
from pathlib import Path

import pytest

from support.programs import (
    assert_right_verdicts,
    json_lines,
    peak_memory_kb,
    sets,
    skyjury,
    summary_of,
)
from support.scenarios import ATTACKS, WIRE_ATTACKS
from support.testbed import ManualTestbed, summary

REJECTIONS = {
    "forge": {"bad_signature", "stray_fragment"},
    "replay": {"replay", "stray_fragment"},
    "garbage": {"malformed", "invalid_belief", "too_far_ahead", "stray_fragment"},
    "double-sign": {"replay", "stray_fragment"},
    "flood": {"flood", "replay", "stray_fragment"},
}


@pytest.mark.long
@pytest.mark.parametrize("attack", ATTACKS + WIRE_ATTACKS)
def test_every_good_agent_lives_and_ends_with_the_right_verdicts(attack):
    scenario = "five", *sets(f"adversaries.0.attack={attack}", "steps=40", "radio.frame_bytes=250")
    real = summary_of("run", *scenario, "--clock", "lockstep", "--out", "run")
    assert_right_verdicts(real)
    assert all(agent["cleared"] == [0, 1, 2, 4] for agent in real["agents"])
    reasons = {reason for a in real["agents"] for reason, n in a["rejected"].items() if n}
    assert reasons == REJECTIONS.get(attack, set())
    for agent in 0, 1, 2, 4:
        assert json_lines(f"run/logs/agent-{agent}.log")[-1]["event"] == "finished"
    skyjury("sim", *scenario, "--out", "sim")
    assert Path("run/trace.jsonl").read_text() == Path("sim/trace.jsonl").read_text()


@pytest.mark.long
def test_wormhole_daemons_are_given_each_others_keys():
    ring = 'adversaries=[{agent=3, attack="wormhole"}, {agent=4, attack="wormhole"}]'
    scenario = "five", *sets(ring, "inference.f=2", "steps=1", "agents.3.radio_range=10")
    skyjury("run", *scenario, "--set", "agents.4.radio_range=0", "--clock=lockstep", "--out=run")
    assert [4, 0] in json_lines("run/trace.jsonl")[5]["heard"]


@pytest.mark.long
def test_under_flood_and_garbage_memory_and_the_log_stay_as_in_a_quiet_run():
    peaks, home = {}, Path.cwd()
    for attack in "silent", "flood", "garbage":
        (home / attack).mkdir()
        os.chdir(home / attack)
        with ExitStack() as stack:
            overrides = f"adversaries.0.attack={attack}", "steps=150", "radio.range=10"
            testbed = ManualTestbed(stack, *overrides, clock="lockstep")
            emulator, daemons = testbed.emulator(), testbed.daemons()
            peaks[attack] = peak_memory_kb(daemons[0])
            assert emulator.wait() == 0
        assert_right_verdicts(summary())
        assert len(json_lines("agent-0.log")) < 20
    assert 0 < max(peaks["flood"], peaks["garbage"]) < 1.1 * peaks["silent"]
