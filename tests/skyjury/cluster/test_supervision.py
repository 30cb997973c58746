"""When things go wrong, `skyjury run` names the cause and leaves nothing behind."""

import json
import os
import resource
import signal
from pathlib import Path

import pytest

from support.programs import alive, children_of, skyjury, started, wait_for_step, wait_until

ENDLESS = "run", "five", "--out", "run", "--set", "steps=1000000"


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    """Return the directory in which the run keeps its keys."""
    (tmp_path / "scratch").mkdir()
    monkeypatch.setenv("TMPDIR", str(tmp_path / "scratch"))
    return tmp_path / "scratch"


def running_children(run, step=1):
    wait_for_step("run", step)
    children = children_of(run)
    assert sorted(children) == [*(f"agent-{n}" for n in range(5)), "emulator"]
    return children


@pytest.mark.sampled(every=2)
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_run_stops_its_children_and_keeps_its_trace(number, scratch):
    with started("skyjury", *ENDLESS, process_group=0) as run:
        children = running_children(run, step=3)
        os.killpg(run.pid, number)  # A terminal signals the whole group.
        _, stderr = run.communicate()
    assert run.returncode == 1
    assert stderr.endswith("error: interrupted; the trace so far is in run\n")
    assert not any(map(alive, children.values()))
    assert list(scratch.iterdir()) == []
    export = skyjury("export", "run")
    assert json.loads(export.stdout.splitlines()[-1])["step"] >= 3
    assert "has not finished" in export.stderr


@pytest.mark.sampled(every=2)
@pytest.mark.parametrize("moment", ["starting", "running"])
def test_children_do_not_outlive_a_run_that_is_killed(moment, scratch):
    with started("skyjury", *ENDLESS) as run:
        if moment == "running":
            running_children(run)
            wait_until(lambda: not any(scratch.iterdir()))
        children = wait_until(lambda: found if len(found := children_of(run)) == 6 else None)
        run.kill()
    wait_until(lambda: not any(map(alive, children.values())), seconds=30)


@pytest.mark.sampled(every=4)
@pytest.mark.parametrize(
    ("child", "number", "message"),
    [
        ("agent-2", signal.SIGKILL, "agent 2 (pid {}) was killed by SIGKILL"),
        ("agent-2", signal.SIGTERM, "agent 2 (pid {}) was stopped before the end"),
        ("emulator", signal.SIGKILL, "the emulator (pid {}) was killed by SIGKILL"),
        ("emulator", signal.SIGTERM, "the emulator (pid {}) was stopped before the end"),
    ],
)
def test_a_child_that_dies_is_named(child, number, message):
    with started("skyjury", *ENDLESS) as run:
        children = running_children(run)
        os.kill(children[child], number)
        _, stderr = run.communicate()
    assert run.returncode == 1
    assert message.format(children[child]) in stderr
    assert str(Path("run/logs", f"{child}.log")) in stderr
    assert not any(map(alive, children.values()))


@pytest.mark.parametrize(
    ("child", "clock", "message"),
    [
        ("agent-4", "realtime", "agent 4 stopped answering"),
        ("agent-4", "lockstep", "agent 4 stopped answering"),
        ("emulator", "realtime", "the emulator at 127.0.0.1:"),
    ],
)
@pytest.mark.long
def test_a_child_that_hangs_is_named(child, clock, message):
    with started("skyjury", *ENDLESS, "--clock", clock, "--patience", 5) as run:
        children = running_children(run)
        os.kill(children[child], signal.SIGSTOP)
        _, stderr = run.communicate()
    assert run.returncode == 1
    assert message in stderr
    assert "stopped answering" in stderr
    assert not any(map(alive, children.values()))


@pytest.mark.long
def test_a_second_run_cannot_take_a_directory_in_use():
    with started("skyjury", *ENDLESS) as run:
        running_children(run)
        assert "another run is writing" in skyjury("sim", "five", "--out", "run", status=2).stderr
        run.terminate()
        run.communicate()


@pytest.mark.long
def test_files_in_the_working_directory_do_not_stand_in_for_modules():
    Path("numpy.py").write_text("raise SystemExit('the wrong numpy')")
    assert "accuses" in skyjury("run", "five", "--set", "steps=1").stdout


def test_the_daemons_of_a_larger_team_give_way_to_the_emulator():
    def niceness(pid):
        return os.getpriority(os.PRIO_PROCESS, pid)

    with started("skyjury", "run", "twelve", "--paused") as run:
        children = wait_until(lambda: found if len(found := children_of(run)) == 13 else None)
        assert niceness(children.pop("emulator")) == niceness(0)
        wait_until(lambda: set(map(niceness, children.values())) == {min(19, niceness(0) + 3)})


@pytest.mark.long
@pytest.mark.parametrize("program", ["run", "emulator"])
def test_a_team_is_not_held_to_the_soft_limit_on_open_files(program):
    def allow_few():
        resource.setrlimit(resource.RLIMIT_NOFILE, (14, 1000))

    nodes = "".join(f"[[nodes]]\nid = {n}\n" for n in range(20))
    Path("air.toml").write_text(f"[radio]\nrange = 1\n{nodes}")
    command = {
        "run": ("skyjury", "run", "five", "--set", "steps=1"),
        "emulator": ("radio-emulator", "air.toml"),
    }[program]
    with started(*command, preexec_fn=allow_few) as process:
        assert process.stdout.readline(), process.stderr.read()
