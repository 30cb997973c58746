"""Running Skyjury's programs, and waiting for what they do.

Starting an interpreter and importing numpy costs more than most commands do, so `skyjury` runs a
command in the test's own process. `run_program` and `started` are for a test of the process itself:
its start, signals, pipes, terminal or memory.
"""

import asyncio
import csv
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path
from unittest.mock import patch

from skyjury.__main__ import run_command

ROOT = Path(__file__).parents[2]
BIN = Path(sys.executable).parent


def sets(*overrides):
    """Return the arguments that give each override with `--set`."""
    return [word for override in overrides for word in ("--set", override)]


def skyjury(*arguments, status=0):
    """Run a `skyjury` command, check its exit status, and return its CompletedProcess.

    Two kinds of command get a process of their own. `run` supervises a team by signals, and a
    plug-in stays registered in the process that loads it.
    """
    words = [str(argument) for argument in arguments]
    if words[:1] == ["run"] or any(word.startswith("--plugin") for word in words):
        return run_program("skyjury", *words, status=status)
    return _checked(call_command(words), status)


def call_command(arguments):
    """Run a `skyjury` command in this process, and return what a process would have left."""
    with tempfile.TemporaryFile("w+") as stdout, tempfile.TemporaryFile("w+") as stderr:
        with standard_streams(stdout.fileno(), stderr.fileno()):
            status = exit_status_of(arguments)
        stdout.seek(0)
        stderr.seek(0)
        return subprocess.CompletedProcess(arguments, status, stdout.read(), stderr.read())


def exit_status_of(arguments):
    try:
        return run_command([str(argument) for argument in arguments])
    except SystemExit as request:
        return request.code


@contextmanager
def standard_streams(stdout, stderr):
    """Send the output of this process, and of any that it starts, to two file descriptors."""
    with ExitStack() as stack:
        for name, number, target in (("stdout", 1, stdout), ("stderr", 2, stderr)):
            usual = os.dup(number)
            stack.callback(os.close, usual)
            stack.callback(os.dup2, usual, number)
            os.dup2(target, number)
            stream = open(number, "w", errors="backslashreplace", closefd=False)  # noqa: SIM115
            stack.enter_context(patch.object(sys, name, stack.enter_context(stream)))
        yield


def run_program(program, *arguments, status=0):
    """Run a program in a new process, check its exit status, and return its CompletedProcess."""
    with started(program, *arguments) as process:
        return _checked(finish(process), status)


def finish(process):
    """Wait for a process to end, and return its CompletedProcess."""
    output = process.communicate()
    return subprocess.CompletedProcess(process.args, process.returncode, *output)


def _checked(result, status):
    assert result.returncode == status, result.stderr
    assert "Traceback" not in result.stderr
    return result


def summary_of(*arguments):
    return json.loads(skyjury(*arguments, "--json").stdout)


@contextmanager
def started(program, *arguments, **options):
    """Start one of the environment's programs, and kill it at the end of the block."""
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options
    with subprocess.Popen([BIN / program, *map(str, arguments)], **options) as process:
        try:
            yield process
        finally:
            process.kill()


def run_side_by_side(*runs):
    """Return the summaries of several runs at once. In real time, each mostly sleeps."""
    with ExitStack() as stack:
        processes = [stack.enter_context(started("skyjury", "run", *run, "--json")) for run in runs]
        outputs = [process.communicate() for process in processes]
    assert [process.returncode for process in processes] == [0] * len(runs), outputs
    return [json.loads(stdout) for stdout, _ in outputs]


def logged(log, event):
    return [line for line in json_lines(log) if line["event"] == event]


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)
    return result


async def until(condition, seconds=120):
    """Wait as `wait_until` does, without blocking the test's own event loop."""
    async with asyncio.timeout(seconds):
        while not condition():  # noqa: ASYNC110
            await asyncio.sleep(0.005)


def json_lines(path):
    """Return the whole lines of a file that may be growing, or may not be there yet."""
    lines = Path(path).read_text().split("\n")[:-1] if Path(path).exists() else []
    return [json.loads(line) for line in lines if line.startswith("{")]


def wait_for_step(run, step):
    """Wait until a run's trace has reached that step. Only its last whole line is parsed."""
    trace = Path(run, "trace.jsonl")

    def is_reached():
        *lines, _ = trace.read_bytes().rsplit(b"\n", 2) if trace.exists() else [b""]
        return bool(lines) and json.loads(lines[-1])["step"] >= step

    wait_until(is_reached)


def children_of(process):
    """Return the pid of each child by the name of its config, such as "agent-0"."""
    table = _ps("-ww", "-A", "-o", "ppid=,pid=,args=")
    rows = [line.split() for line in table.splitlines()]
    return {Path(row[-1]).stem: int(row[1]) for row in rows if int(row[0]) == process.pid}


def alive(pid):
    state = _ps("-o", "state=", "-p", str(pid)).strip()
    return bool(state) and not state.startswith("Z")


def peak_memory_kb(process):
    """Poll a process's peak until it ends. The figure at its exit would include its parent's."""
    peak = 0
    while process.poll() is None:
        status = Path(f"/proc/{process.pid}/status").read_text()
        peak = max([peak, *map(int, re.findall(r"VmHWM:\s*(\d+)", status))])
        time.sleep(0.02)
    return peak


def _ps(*arguments):
    return subprocess.run(["ps", *arguments], capture_output=True, text=True, check=False).stdout


def verify_trace(run, trace=None):
    """Return what tools/verify_trace.py, which shares no code with the product, says of a run."""
    command = [sys.executable, ROOT / "tools/verify_trace.py", Path(run, "scenario.toml")]
    trace = trace or skyjury("export", run).stdout
    result = subprocess.run(command, input=trace, capture_output=True, text=True, check=False)
    return result.stdout + result.stderr


def assert_right_verdicts(summary, compromised=(3,)):
    assert summary["compromised"] == list(compromised)
    assert {tuple(agent["accused"]) for agent in summary["agents"]} == {tuple(compromised)}
    assert summary["false_verdicts"] == 0
    radio = summary["radio"]
    assert radio["offered"] == radio["delivered"] + sum(radio["dropped"].values())
    assert min(radio["dropped"].values()) >= 0


def csv_rows(path):
    with Path(path).open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))
