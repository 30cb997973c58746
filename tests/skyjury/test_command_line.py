"""What the operator sees, and what becomes of the files that they name."""

import json
import os
import pty
import re
import shutil
from contextlib import suppress
from pathlib import Path

import pytest

from skyjury.options import find_scenario
from support.programs import skyjury, started, summary_of

SHORT = "five", "--set", "steps=3"


def files_in(directory):
    return {path: path.read_bytes() for path in Path(directory).rglob("*") if path.is_file()}


def test_the_summary_and_the_trace_have_the_fields_that_scripts_rely_on():
    summary = summary_of("sim", "five", "--out", "run", "--record", "full")
    assert summary == json.loads(Path("run/summary.json").read_text())
    outcome = {"format": 1, "steps": 100, "compromised": [3], "false_verdicts": 0}
    assert summary.items() >= (outcome | {"settled_step": 17, "verdict_step": 17}).items()
    agent = {"id": 0, "pid": None, "accused": [3], "cleared": [0, 1, 2, 4], "restarts": 0}
    assert summary["agents"][0].items() >= (agent | {"late_steps": 0}).items()
    assert summary["agents"][0]["rejected"]["bad_signature"] == 0
    last = json.loads(skyjury("export", "run").stdout.splitlines()[-1])
    assert last["log_actual"] == [None] * 29 + [0.0, None, None]
    assert (last["belief_in_truth"], last["local_belief_in_truth"]) == (1, pytest.approx(0.5))


def test_the_stored_scenario_has_the_overrides_and_repeats_the_run():
    skyjury("sim", "five", "--out", "a", "--set", "radio.loss=0.4", "--set", "seed=7")
    skyjury("sim", "a/scenario.toml", "--out", "b")
    assert skyjury("export", "a").stdout == skyjury("export", "b").stdout
    assert "log_actual" not in skyjury("export", "a").stdout


@pytest.mark.parametrize("command", ["sim", "run"])
def test_bad_input_exits_with_status_two_and_makes_no_directory(command):
    result = skyjury(command, "five", "--set", "agents.1.route.0=[10, 3]", status=2)
    assert "agent 1's waypoint [10, 3] is off the grid" in result.stderr
    assert "paper-five" in skyjury(command, "fvie", status=2).stderr
    assert (result.stdout, list(Path().iterdir())) == ("", [])


def test_more_adversaries_than_f_run_with_a_warning():
    result = skyjury("sim", *SHORT, "--set", "inference.f=0", "--json")
    assert "warning: f = 0" in result.stderr
    assert json.loads(result.stdout)["steps"] == 3


def test_a_file_wins_over_a_bundled_name_and_a_directory_does_not():
    assert summary_of("sim", *SHORT, "--out", "five") == summary_of("sim", *SHORT)
    shutil.copy(find_scenario("five"), "twelve")
    assert summary_of("sim", "twelve")["compromised"] == [3]


@pytest.mark.sampled(every=2)
@pytest.mark.parametrize("name", ["notes.txt", "scenario.toml", "summary.json", "run.json"])
def test_out_never_overwrites_what_is_not_an_earlier_run(name):
    Path("mine").mkdir()
    Path("mine", name).write_text('{"format": 1}')
    before = files_in("mine")
    assert "mine is not a run directory" in skyjury("sim", *SHORT, "--out", "mine", status=2).stderr
    assert "is not a directory" in skyjury("run", *SHORT, "--out", f"mine/{name}", status=2).stderr
    assert files_in("mine") == before


@pytest.mark.long
def test_out_takes_an_earlier_run_and_keeps_what_was_put_beside_it():
    skyjury("run", *SHORT, "--out", "run", "--clock", "lockstep")
    assert not any(b"private_key" in data for data in files_in("run").values())
    for name in "notes.txt", "logs/mine.log":
        Path("run", name).write_text("keep")
    skyjury("sim", "five", "--set", "steps=1", "--out", "run")
    assert len(skyjury("export", "run").stdout.splitlines()) == 10
    left = {str(path) for path in Path("run").rglob("*") if "set-aside-1" not in path.parts}
    written = "run.json", "scenario.toml", "summary.json", "trace.jsonl", "air.jsonl"
    names = *written, ".skyjury-run.json", "notes.txt", "logs", "logs/mine.log"
    assert left == {f"run/{name}" for name in names}
    assert Path("run/set-aside-1/logs/emulator.log").exists()


def test_a_run_does_not_rewrite_the_scenario_that_it_was_given():
    skyjury("sim", *SHORT, "--out", "run")
    skyjury("sim", "run/scenario.toml", "--out", "run")
    Path("run/scenario.toml").write_text("# notes\n" + Path("run/scenario.toml").read_text())
    before = files_in("run")
    assert (
        "its own scenario" in skyjury("sim", "run/scenario.toml", "--out", "run", status=2).stderr
    )
    assert files_in("run") == before


def test_a_place_that_cannot_hold_a_run_is_bad_input():
    Path("runs").write_text("a file")
    assert "use --out" in skyjury("sim", *SHORT, status=2).stderr
    assert (
        "not valid UTF-8" in skyjury("run", *SHORT, "--out", os.fsdecode(b"\xff"), status=2).stderr
    )


def test_a_name_stays_text_in_the_default_directory():
    skyjury("sim", *SHORT, "--set", "name=../../x y/$(z)")
    (run,) = Path("runs").iterdir()
    assert run.name.startswith("x-y-z-")


@pytest.mark.parametrize(
    ("file", "damage", "message"),
    [
        ("trace.jsonl", lambda text: text.replace('"heard"', "heard", 1), "line 1 is damaged"),
        ("trace.jsonl", lambda text: text[:-9], "has 19 whole records, but the run wrote 20"),
        ("trace.jsonl", lambda text: text.split("\n", 1)[1], "has 19 whole records"),
        ("run.json", lambda text: text.replace('"format": 1', '"format": 4'), "upgrade"),
        ("run.json", lambda text: "", "is not a run directory"),
    ],
)
def test_export_says_when_it_cannot_give_the_whole_trace(file, damage, message):
    skyjury("sim", *SHORT, "--out", "run")
    Path("run", file).write_text(damage(Path("run", file).read_text()))
    assert message in skyjury("export", "run", status=2).stderr


def test_export_into_a_pipe_that_closes_early_is_quiet():
    skyjury("sim", "five", "--out", "run", "--record", "full")
    with started("skyjury", "export", "run") as export:
        export.stdout.readline()
        export.stdout.close()
        assert export.stderr.read() == ""


@pytest.mark.long
def test_a_terminal_shows_the_beliefs_moving_and_then_the_accusations():
    ours, theirs = pty.openpty()
    name, environment = r'name="[red]\u001b]0;x"', {"TERM": "xterm", "LANG": "C.UTF-8"}
    arguments = "run", "five", "--set", "steps=30", "--set", name
    with started("skyjury", *arguments, stdout=theirs, stderr=theirs, env=environment) as run:
        os.close(theirs)
        screen = b""
        with suppress(OSError), os.fdopen(ours, "rb", buffering=0) as terminal:
            while chunk := terminal.read(4096):
                screen += chunk
        assert run.wait() == 0
    text = re.sub(r"\x1b\[[\d;?]*\w", "", screen.decode())
    assert len(set(re.findall(r"step (\d+)/30", text))) > 3
    assert r"[red]\u001b]0;x" in text
    assert "BAD" in text
    assert all(f"Agent {agent} accuses agent 3." in text for agent in (0, 1, 2, 4))
