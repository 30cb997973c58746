"""`skyjury run` works over serial lines, and with agents on outside hardware."""

import json
import os
import re
import shlex
import shutil
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest

from skyjury.cluster.hardware import null_modem
from support.networks import PluggableCable
from support.programs import (
    assert_right_verdicts,
    children_of,
    json_lines,
    logged,
    run_side_by_side,
    sets,
    skyjury,
    started,
    summary_of,
    verify_trace,
    wait_for_step,
    wait_until,
)
from support.scenarios import BAD_RADIO, COMPACT

FIVE = "five", "--record", "full", *sets(COMPACT, "step_seconds=0.25")
SERIAL = "--transport", "serial"

# A companion computer boots thinking that it is 1970.
AGENTD_IN_1970 = """
import time
time.time_ns = lambda: time.monotonic_ns()
from agentd.__main__ import main
main()
"""


def damaged_frames(run):
    logs = Path(run, "logs").iterdir()
    return sum(line["damaged"] for log in logs for line in logged(log, "serial line"))


@pytest.mark.long
def test_five_reaches_its_verdicts_at_57600_baud_and_again_with_bit_errors():
    clean, noisy = run_side_by_side(
        [*FIVE, *SERIAL, "--out", "clean", "--baud", "57600"],
        [*FIVE, *SERIAL, "--out", "noisy", "--baud", "57600", "--bit-error-rate", "1e-4"],
    )
    for out, summary in [("clean", clean), ("noisy", noisy)]:
        assert_right_verdicts(summary)
        assert verify_trace(out).startswith("400 updates agree")
        assert not any(any(agent["rejected"].values()) for agent in summary["agents"])
    assert damaged_frames("clean") == 0
    assert damaged_frames("noisy") > 100
    # A frame that noise took is lost, and not also late.
    assert noisy["radio"]["dropped"]["serial_line"] > max(100, noisy["radio"]["late_frames"])


def test_lockstep_over_noisy_lines_exports_the_simulators_trace():
    scenario = *FIVE, *sets(*BAD_RADIO, "steps=25", "radio.frame_bytes=120")
    skyjury("sim", *scenario, "--out", "sim")
    line = *SERIAL, "--baud", "460800", "--bit-error-rate", "3e-5"
    skyjury("run", *scenario, "--out", "run", "--clock", "lockstep", *line)
    assert skyjury("export", "run").stdout == skyjury("export", "sim").stdout
    assert damaged_frames("run") > 0


@pytest.mark.long
def test_on_a_line_too_slow_for_every_belief_run_warns_and_daemons_skip_to_the_newest():
    overrides = "steps=100", "step_seconds=0.1", "radio.range=9", "adversaries=[]"
    result = skyjury("run", "five", *SERIAL, "--baud", "19200", "--out", "run", *sets(*overrides))
    assert "a step's traffic can take 0.78 s, which is more than a step" in result.stderr
    records = json_lines("run/trace.jsonl")
    heard = [step for record in records for _, step in record["heard"]]
    # The line has an eighth of the room, so a queue would have got no further than step 13.
    assert max(heard) > 40


def printed():
    return Path("stderr").read_text()


def start_run(stack, *arguments):
    stderr = stack.enter_context(Path("stderr").open("w"))  # noqa: SIM115
    command = "skyjury", "run", *arguments, "--out", "run", "--json"
    return stack.enter_context(started(*command, stderr=stderr))


def follow_instructions(stack, agent, port=None):
    """Follow the instructions that `run` printed, in a directory that stands for the device."""
    pattern = rf"Agent {agent} is left to .*\n  Copy this .*\n +(.*)\n  Run there.*\n +(.*)\n"
    match = wait_until(lambda: re.search(pattern, printed()))
    (files,), (program, *arguments) = map(shlex.split, match.groups())
    device = Path(f"device-{agent}")
    shutil.copytree(files, device / Path(files).name, dirs_exist_ok=True)
    assert program == "agentd"
    arguments = [port if word == "PORT" else word for word in arguments]
    log = stack.enter_context((device / "log").open("w"))
    python = Path(sys.executable).name, "-c", AGENTD_IN_1970
    return stack.enter_context(started(*python, *arguments, cwd=device, stderr=log))


@pytest.mark.long
def test_outside_agents_join_a_udp_team_as_instructed_and_one_is_unplugged_for_a_while():
    with ExitStack() as stack:
        cable = stack.enter_context(PluggableCable())
        outside = "--outside", f"2={cable.ports[0]}", "--outside", "4=udp"
        run = start_run(stack, *FIVE, *outside)
        daemons = follow_instructions(stack, 2, cable.ports[1]), follow_instructions(stack, 4)
        wait_for_step("run", 1)
        assert sorted(children_of(run)) == ["agent-0", "agent-1", "agent-3", "emulator"]
        cable.unplug()
        # Its readings run out within a few steps, and this verdict is well after that.
        wait_until(lambda: any(v["step"] >= 15 for v in logged("run/logs/agent-0.log", "verdict")))
        cable.plug_in()
        summary = json.loads(run.communicate()[0])
        assert [process.wait() for process in (run, *daemons)] == [0, 0, 0]

    assert_right_verdicts(summary)
    assert verify_trace("run").startswith("400 updates agree")
    assert [agent["pid"] for agent in summary["agents"][2:]] == [daemon.pid for daemon in daemons]
    records = [record for record in json_lines("run/trace.jsonl") if record["agent"] == 2]
    assert summary["agents"][2]["missed_readings"] > 0
    assert re.search(
        r"Agent 2 has joined.*tty here is unplugged.*is plugged in again", printed(), re.DOTALL
    )
    assert any(record["heard"] and record["observation"] for record in records[50:])
    assert summary["radio"]["dropped"]["serial_line"] > 0
    events = [line["event"] for line in json_lines("run/logs/agent-2.log")]
    assert events.index("unplugged") < events.index("plugged in") < events.index("finished")
    assert [path.name for path in Path("device-2").rglob("*.key")] == ["agent.key"]
    assert list(Path("run").rglob("*.key")) == []


@pytest.mark.long
def test_the_mission_goes_on_without_a_serial_agent_that_is_stopped():
    with ExitStack() as stack:
        cable = stack.enter_context(PluggableCable(460_800))
        run = start_run(stack, "five", "--outside", f"3={cable.ports[0]}", "--baud", "460800")
        daemon = follow_instructions(stack, 3, cable.ports[1])
        wait_for_step("run", 1)
        daemon.terminate()
        summary = json.loads(run.communicate()[0])
        assert (run.returncode, daemon.wait()) == (0, 0)
    assert_right_verdicts(summary)
    assert summary["radio"]["dropped"]["dead_node"] > 0
    assert "warning: agent 3 left after step" in printed()


@pytest.mark.long
def test_the_start_waits_for_a_device_that_lost_power_and_later_silence_names_its_port():
    with ExitStack() as stack:
        cable = stack.enter_context(PluggableCable(460_800))
        outside = "--outside", f"2={cable.ports[0]}", "--outside", "4=udp", "--baud", "460800"
        run = start_run(stack, "five", *outside, "--patience", "5", "--set", "steps=100000")
        daemon = follow_instructions(stack, 2, cable.ports[1])
        wait_until(lambda: "Agent 2 has joined" in printed())
        daemon.kill()
        daemon.wait()
        follow_instructions(stack, 4)
        wait_until(lambda: len(logged("run/logs/emulator.log", "joined")) == 5)
        daemon = follow_instructions(stack, 2, cable.ports[1])
        wait_for_step("run", 1)
        assert [r["agent"] for r in json_lines("run/trace.jsonl")[:5]] == [0, 1, 2, 3, 4]
        daemon.kill()
        assert run.wait() == 1
    assert f"check its power and the cable on {cable.ports[0]}" in printed()


@pytest.mark.long
def test_run_says_when_a_port_gives_only_noise_and_a_second_run_cannot_take_that_port():
    earlier = summary_of("sim", "five", "--out", "earlier", "--set", "steps=1")
    with ExitStack() as stack:
        port, device = stack.enter_context(null_modem(57_600))
        outside = "--outside", f"2={port.device}"
        start_run(stack, "five", *outside)
        wait_until(lambda: "Agent 2 is left to" in printed())
        os.write(device.descriptor, b"\xf8\x80\x00" * 20)  # A slower sender looks like this.
        wait_until(lambda: "only noise comes from" in printed())
        second = skyjury("run", "five", *outside, "--out", "earlier", status=2)
    assert "another program is using it" in second.stderr
    assert json.loads(Path("earlier/summary.json").read_text()) == earlier


@pytest.mark.sampled(every=4)
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--outside", "2"], "expected AGENT=udp or AGENT=/dev/PORT"),
        (["--outside", "9=udp"], "there is no agent 9"),
        (["--outside", "2=udp", "--outside", "2=udp"], "agent 2 is named twice"),
        (["--outside", "2=ttyUSB9"], "cannot open ttyUSB9: there is no such device; plug it in"),
        (["--outside", f"2={os.devnull}"], "it is not a serial port"),
        (["--listen", "0.0.0.0"], "give the address at which the other devices reach"),
        (["--listen", "127.0.0.1:99999"], "a port up to 65535"),
        (["--baud", "9600"], "add --transport serial"),
        (["--bit-error-rate", "1e-4"], "needs --transport serial"),
        ([*SERIAL, "--bit-error-rate", "nan"], "expected a number"),
    ],
)
def test_a_mistake_about_hardware_is_named_and_costs_no_earlier_run(arguments, message):
    earlier = summary_of("sim", "five", "--out", "run", "--set", "steps=1")
    assert message in skyjury("run", "five", "--out", "run", *arguments, status=2).stderr
    assert json.loads(Path("run/summary.json").read_text()) == earlier
