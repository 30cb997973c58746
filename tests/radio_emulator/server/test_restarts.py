"""Daemons and emulators die during a mission, and come back."""

import json
from pathlib import Path

import pytest

from support.programs import (
    assert_right_verdicts,
    json_lines,
    logged,
    sets,
    skyjury,
    summary_of,
    verify_trace,
    wait_for_step,
    wait_until,
)
from support.scenarios import bundled, outages
from support.testbed import ManualTestbed, summary


def records_of(agent):
    return [record for record in json_lines("run/trace.jsonl") if record["agent"] == agent]


def test_killed_at_30_and_started_at_40_an_agent_resumes_from_its_saved_beliefs():
    result = summary_of("run", "five", *sets(outages((1, 30, 40))), "--out", "run")
    assert_right_verdicts(result)
    assert [agent["restarts"] for agent in result["agents"]] == [0, 1, 0, 0]
    before, after = records_of(1)[:30], records_of(1)[30:]
    assert [record["step"] for record in before] == list(range(30))
    assert after[0]["step"] >= 40  # It is later if Python takes over a second to start.
    assert after[0]["belief_in_truth"] > 0.99
    assert after[0]["local_belief_in_truth"] == pytest.approx(before[-1]["local_belief_in_truth"])
    assert not any(record["verdicts"] for record in after)
    assert any([1, after[0]["step"] + n] in r["heard"] for r in records_of(0) for n in range(40))
    pids = [line["pid"] for line in logged("run/logs/emulator.log", "joined") if line["agent"] == 1]
    assert pids[0] != pids[1] == result["agents"][1]["pid"]
    assert not [path for path in Path("run").rglob("*") if path.suffix in (".key", ".state")]


@pytest.mark.long
@pytest.mark.parametrize("transport", ["udp", "serial"])
def test_with_events_lockstep_is_still_the_simulation(transport):
    spans = (1, 5, 9), (2, 8, 8), (3, 0, 4), (4, 12), (1, 14, 15)
    scenario = "five", *sets(outages(*spans), "steps=20", "radio.jitter_ms=250"), "--record=full"
    how = ["--clock=lockstep", f"--transport={transport}"]
    if transport == "serial":
        how.append("--baud=921600")
    real = summary_of("run", *scenario, *how, "--out", "run")
    simulated = summary_of("sim", *scenario, "--out", "sim")
    assert Path("run/trace.jsonl").read_text() == Path("sim/trace.jsonl").read_text()
    for agent in real["agents"]:
        agent["pid"] = None
    assert real == simulated
    assert [record["step"] for record in records_of(1)] == [
        *range(5),
        *range(9, 14),
        *range(15, 21),
    ]


@pytest.mark.long
@pytest.mark.parametrize("clock", ["realtime", "lockstep"])
def test_a_whole_team_may_be_dead_for_a_while_or_for_good(clock):
    spans = [span for agent in range(5) for span in ((agent, 3, 30), (agent, 60))]
    scenario = "five", *sets(outages(*spans), "steps=65")
    skyjury("run", *scenario, "--clock", clock, "--out", "run")
    assert [record["step"] for record in records_of(0)][:3] == [0, 1, 2]
    assert records_of(0)[-1]["step"] == 59


@pytest.mark.long
def test_a_daemon_that_is_killed_by_hand_rejoins_and_sets_a_damaged_state_aside(stack):
    testbed = ManualTestbed(stack, "steps=1000000")
    _, daemons = testbed.emulator(), testbed.daemons()
    wait_for_step("run", 20)
    daemons[0].kill()
    daemons[0].wait()
    damaged = Path("state/agent-0.state").read_bytes()[:-1]
    Path("state/agent-0.state").write_bytes(damaged)
    testbed.daemons([0])
    (rejoined,) = wait_until(lambda: logged("emulator.log", "rejoined"))
    wait_for_step("run", rejoined["step"])
    (aside,) = logged("agent-0.log", "set aside")
    assert "is damaged: its checksum is wrong" in aside["reason"]
    assert Path(aside["file"]).read_bytes() == damaged
    # The trace shows what it has forgotten. At a few steps, its peers restore all of it at once.
    records = [record for record in records_of(0) if record["step"] <= rejoined["step"]]
    held = {j: verdict for record in records for j, verdict in record["verdicts"].items()}
    doubted = [
        str(j) for j, chance in enumerate(records[-1]["suspicion"]) if 0.001 < chance < 0.999
    ]
    assert [j for j in doubted if held.get(j, "undecided") != "undecided"] == []


@pytest.mark.long
@pytest.mark.parametrize("clock", ["realtime", "lockstep"])
def test_daemons_outlive_the_emulator_which_resumes_the_time_and_the_trace(stack, clock):
    steps = 160
    testbed = ManualTestbed(stack, f"steps={steps}", clock=clock, record="full")
    first, daemons = testbed.emulator(), testbed.daemons()
    wait_for_step("run", 8)
    first.kill()
    first.wait()
    kept = Path("run/trace.jsonl").read_bytes()
    assert "has not finished" in skyjury("export", "run").stderr
    assert [process.wait() for process in (testbed.emulator(), *daemons)] == [0] * 6
    assert Path("run/trace.jsonl").read_bytes().startswith(kept)
    assert verify_trace("run").startswith(f"{4 * steps} updates agree")
    assert summary()["records"] == 5 * (steps + 1)
    assert [(a["pid"], a["restarts"]) for a in summary()["agents"]] == [
        (daemons[agent].pid, 0) for agent in (0, 1, 2, 4)
    ]
    assert_right_verdicts(summary())
    assert not Path("run/progress.json").exists()
    assert len(logged("run/logs/agent-0.log", "lost the emulator")) == 1


@pytest.mark.long
def test_a_restarted_emulator_cuts_a_torn_step_and_goes_on_without_a_daemon_that_is_gone(stack):
    testbed = ManualTestbed(stack, "steps=150", clock="lockstep", patience_seconds=5)
    first, daemons = testbed.emulator(), testbed.daemons()
    wait_for_step("run", 30)
    for process in (first, daemons[3]):
        process.kill()
        process.wait()
    last = json_lines("run/trace.jsonl")[-1]
    with Path("run/trace.jsonl").open("a") as trace:
        trace.write(json.dumps(last | {"step": last["step"] + 1}, separators=",:")[:50])
    assert testbed.emulator().wait() == 0
    assert [record["step"] for record in records_of(0)] == list(range(151))
    assert records_of(3)[-1]["step"] == last["step"]
    assert_right_verdicts(summary())


@pytest.mark.long
def test_daemons_start_over_with_an_emulator_that_has_lost_its_run(stack):
    testbed = ManualTestbed(stack, "steps=120", clock="lockstep")
    first, daemons = testbed.emulator(), testbed.daemons()
    wait_for_step("run", 20)
    first.kill()
    first.wait()
    Path("run").rename("interrupted")
    assert [process.wait() for process in (testbed.emulator(), *daemons)] == [0] * 6
    assert (summary()["records"], summary()["settled_step"]) == (5 * 121, 17)
    skyjury("report", "interrupted", "--no-companions")


@pytest.mark.long
def test_a_daemon_gives_up_on_an_emulator_that_stays_away(stack):
    testbed = ManualTestbed(stack, "steps=1000000", patience_seconds=4)
    emulator, daemons = testbed.emulator(), testbed.daemons()
    wait_for_step("run", 1)
    emulator.kill()
    assert daemons[0].wait() == 1
    assert "closed the connection, and was not back in 4 s" in Path("agent-0.log").read_text()


@pytest.mark.long
def test_one_agents_outage_does_not_excuse_the_loss_of_the_whole_team(stack):
    testbed = ManualTestbed(stack, "steps=1000000", outages((3, 2)), patience_seconds=4)
    emulator, daemons = testbed.emulator(), testbed.daemons()
    wait_for_step("run", 5)
    for daemon in daemons:
        daemon.kill()
    assert emulator.wait() == 1
    assert "every agent has left" in Path("emulator.log").read_text()


@pytest.mark.long
def test_an_emulator_that_died_just_after_its_summary_keeps_the_run_and_ends_it(stack):
    testbed = ManualTestbed(stack, "steps=40")
    first, daemons = testbed.emulator(), testbed.daemons()
    progress = Path("run/progress.json")
    wait_until(progress.exists)
    left_behind = progress.read_bytes()
    assert [process.wait() for process in (first, *daemons)] == [0] * 6
    progress.write_bytes(left_behind)
    run = {name: Path("run", name).read_bytes() for name in ("summary.json", "trace.jsonl")}
    assert [process.wait() for process in (testbed.emulator(), *testbed.daemons())] == [0] * 6
    assert {name: Path("run", name).read_bytes() for name in run} == run
    assert not progress.exists()


@pytest.mark.long
@pytest.mark.parametrize("every", [1, 25])
def test_a_restarted_emulator_names_the_same_false_verdicts_and_convicts_nobody(stack, every):
    """The traitor turns at a step that a thinned trace leaves out, and keeps to its plan."""
    plan = [list(cell) for cell in bundled("five").spec.agents[3].route]
    overrides = "steps=100", "adversaries.0.from_step=33", f"adversaries.0.route={plan}"
    testbed = ManualTestbed(stack, *overrides, clock="lockstep", record_every=every)
    first, daemons = testbed.emulator(), testbed.daemons()
    wait_for_step("run", 50)
    first.kill()
    first.wait()
    assert not Path("run/summary.json").exists()
    assert [process.wait() for process in (testbed.emulator(), *daemons)] == [0] * 6
    real, simulated = summary(), summary_of("sim", "five", *sets(*overrides), "--out", "sim")
    assert set(real["wrong_verdicts"][0]["from_step"].values()) == {33}
    for field in "false_verdicts", "wrong_verdicts", "missed_traitors":
        assert real[field] == simulated[field]
    assert not any("reasons" in agent for agent in real["agents"])
