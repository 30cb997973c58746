"""Real processes under `skyjury run` reach the same conclusions as the simulator."""

import json
import os
import signal
from pathlib import Path

import pytest

from support.programs import (
    alive,
    assert_right_verdicts,
    children_of,
    json_lines,
    run_side_by_side,
    sets,
    skyjury,
    started,
    summary_of,
    verify_trace,
    wait_for_step,
    wait_until,
)
from support.scenarios import BAD_RADIO, METHODS, NOISY_SENSOR, UNEQUAL_TEAM

FULL = ("--record", "full")
SHORT_STEPS = "step_seconds=0.05"
transports = pytest.mark.parametrize("transport", ["udp", "http"])


def test_two_teams_at_once_over_udp_and_http_both_accuse_agent_three():
    summaries = run_side_by_side(["five"], ["five", "--transport", "http"])
    for summary in summaries:
        assert_right_verdicts(summary)
        assert [agent["id"] for agent in summary["agents"]] == [0, 1, 2, 4]
        assert summary["settled_step"] is not None
        assert (summary["radio"]["messages_sent"], summary["radio"]["offered"]) == (500, 2000)
        assert not any(any(agent["rejected"].values()) for agent in summary["agents"])
    pids = {agent["pid"] for summary in summaries for agent in summary["agents"]}
    assert len(pids) == 8
    assert not any(map(alive, pids))
    stored = [json.loads(path.read_text()) for path in Path("runs").glob("five-*/summary.json")]
    assert stored in (summaries, summaries[::-1])


@pytest.mark.long
def test_a_bad_radio_treats_real_frames_as_it_does_simulated_ones_and_verdicts_hold():
    scenario = ["five", *sets(*BAD_RADIO)]
    simulated = summary_of("sim", *scenario)["radio"]
    for summary in run_side_by_side(scenario, [*scenario, "--transport", "http"]):
        assert_right_verdicts(summary)
        radio = summary["radio"]
        for count in "offered", "duplicated", "corrupted":
            assert radio[count] == simulated[count] > 0
        assert radio["dropped"]["loss"] == simulated["dropped"]["loss"] > 0
        for reason in "replay", "bad_signature":
            assert sum(agent["rejected"][reason] for agent in summary["agents"]) > 0


@pytest.mark.long
@pytest.mark.parametrize("method", METHODS, ids=str)
def test_every_update_in_real_time_agrees_with_the_equations(method):
    teams = {"five": [], "unequal": [*UNEQUAL_TEAM, "radio.jitter_ms=120"]}
    summaries = run_side_by_side(
        *(
            ["five", "--out", out, *FULL, *sets(SHORT_STEPS, *method, *team)]
            for out, team in teams.items()
        )
    )
    for out, summary in zip(teams, summaries, strict=True):
        case_ones = sum(agent["case_one_updates"] for agent in summary["agents"])
        assert verify_trace(out).startswith(f"400 updates agree with the equations ({case_ones} ")
        assert case_ones > 0


@pytest.mark.sampled(every=3)
@transports
@pytest.mark.parametrize(
    "overrides",
    [
        ["adversaries.0.attack=oppose"],
        [*BAD_RADIO, *UNEQUAL_TEAM, "radio.delay_ms=30", "radio.frame_bytes=200"],
    ],
    ids=["clean", "impaired"],
)
def test_lockstep_exports_the_simulators_trace(transport, overrides):
    scenario = ["five", *FULL, *sets(*overrides)]
    simulated = summary_of("sim", *scenario, "--out", "sim")
    real = summary_of(
        "run", *scenario, "--out", "run", "--clock=lockstep", "--transport", transport
    )
    assert skyjury("export", "run").stdout == skyjury("export", "sim").stdout
    assert real | {"agents": [agent | {"pid": None} for agent in real["agents"]]} == simulated
    resent = json_lines("run/logs/emulator.log")[-1]["resent"]
    assert resent < real["radio"]["delivered"] / 2  # The link carried them, not the channel.


@pytest.mark.long
def test_twelve_daemons_settle_as_the_reference_model_does():
    summary = summary_of("run", "twelve", "--clock", "lockstep")
    assert_right_verdicts(summary, compromised=(3, 8))
    assert summary["settled_step"] == 48
    assert summary["radio"]["bytes_sent"] // summary["radio"]["messages_sent"] > 32_768


def with_frozen(child, *options):
    """Return the summary and warnings of a run with one child frozen until agent 0 is done."""
    with started("skyjury", "run", "five", "--out", "run", "--json", *options) as run:
        wait_for_step("run", 0)
        frozen = children_of(run)[child]
        os.kill(frozen, signal.SIGSTOP)
        wait_until(lambda: json_lines("run/logs/agent-0.log")[-1]["event"] == "finished")
        os.kill(frozen, signal.SIGCONT)
        stdout, stderr = run.communicate()
    return json.loads(stdout), stderr


@pytest.mark.long
def test_in_real_time_nobody_waits_for_a_frozen_daemon_and_it_skips_no_step():
    summary, stderr = with_frozen("agent-2", *FULL, *sets(SHORT_STEPS, *NOISY_SENSOR))
    assert summary["agents"][2]["late_steps"] > 0
    assert "warning: this machine did not keep up" in stderr
    assert verify_trace("run").startswith("400 updates agree")


@pytest.mark.long
def test_a_frozen_emulator_shows_as_lateness_and_never_as_radio_loss():
    summary, stderr = with_frozen("emulator", *sets(SHORT_STEPS, "radio.range=9"))
    radio = summary["radio"]
    assert (radio["offered"], radio["dropped"]["loss"]) == (2000, 0)
    assert radio["late_frames"] >= radio["dropped"]["in_flight"] > 0
    assert radio["offered"] == radio["delivered"] + sum(radio["dropped"].values())
    assert "late frames: " in stderr


@pytest.mark.long
def test_in_real_time_a_delayed_frame_is_never_early_and_is_counted_if_it_is_late():
    overrides = "steps=12", "step_seconds=0.25", "radio.delay_ms=600", "radio.range=9"
    summary = summary_of("run", "five", "--out", "run", *sets(*overrides, "adversaries=[]"))
    on_time = [agent["id"] for agent in summary["agents"] if not agent["late_steps"]]
    records = json_lines("run/trace.jsonl")
    ages = [(r["agent"], r["step"] - step) for r in records for _, step in r["heard"]]
    assert any(age == 3 for _, age in ages)
    assert not any(age < 2 and agent in on_time for agent, age in ages)
    in_time = sum(r["step"] - step <= 3 and step < 10 for r in records for _, step in r["heard"])
    assert summary["radio"]["late_frames"] == 10 * 20 - in_time
