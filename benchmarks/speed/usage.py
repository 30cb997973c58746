"""These helpers start `skyjury run` in real time, and count what each of its processes uses.

The counts are Linux's own. They are taken during the mission, and so leave out its start-up.
Bytes are all that cross the loopback interface, headers included, so keep other programs off it.
"""

import json
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import psutil

from benchmarks.speed.harness import BIN
from radio_emulator.run.trace import Tail

STEP_SECONDS = 0.2
_MARGIN_STEPS = 5  # This many steps at each end of the mission are not counted.
_POLL_SECONDS = 0.05


class Use(NamedTuple):
    """A run uses this much CPU time and network traffic for each agent and step."""

    daemon_ms: float
    emulator_ms: float
    supervisor_ms: float
    network_bytes: float


class Size(NamedTuple):
    """A process holds this much memory and this many open files."""

    mib: float
    """This is its proportional set size, which divides a shared page among its processes."""
    descriptors: int


class MeasuredRun(NamedTuple):
    """This is a finished run's summary, with what its processes used."""

    summary: dict[str, Any]
    use: Use
    daemon: Size
    emulator: Size
    supervisor: Size

    @property
    def deliveries(self) -> float:
        """Return the frames delivered for each agent and step."""
        return self.summary["radio"]["delivered"] / self.summary["records"]


def measure_run(scenario: str, *overrides: str, steps: int = 300) -> MeasuredRun:
    settings = *overrides, f"steps={steps}", f"step_seconds={STEP_SECONDS}"
    with TemporaryDirectory() as directory:
        command = [BIN / "skyjury", "run", scenario, "--json", "--out", directory]
        command += [f"--set={setting}" for setting in settings]
        with psutil.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as run:
            trace = Tail(Path(directory, "trace.jsonl"))
            first = _wait_for_step(_MARGIN_STEPS, trace, run)
            emulator, *daemons = sorted(run.children(), key=lambda c: "agentd" in c.cmdline())
            before = _counters(daemons, emulator, run)
            last = _wait_for_step(steps - _MARGIN_STEPS, trace, run)
            spent = zip(before, _counters(daemons, emulator, run), strict=True)
            use = Use(*((new - old) / (last - first) / len(daemons) for old, new in spent))
            sizes = _size(daemons[0]), _size(emulator), _size(run)
            output, errors = run.communicate()
    if run.returncode:
        sys.exit(errors.decode())
    return MeasuredRun(json.loads(output), use, *sizes)


def _wait_for_step(step: int, trace: Tail, run: psutil.Popen) -> int:
    """Wait until the trace reaches a step, and return its newest step, which may be later."""
    while run.poll() is None:
        if (lines := list(trace.read())) and (newest := json.loads(lines[-1])["step"]) >= step:
            return newest
        time.sleep(_POLL_SECONDS)
    sys.exit(run.communicate()[1].decode())


def _counters(daemons: list[psutil.Process], *others: psutil.Process) -> list[float]:
    """Return the totals since the start, in the order of the fields of `Use`."""
    loopback = psutil.net_io_counters(pernic=True)["lo"]
    return [sum(map(_cpu_ms, daemons)), *map(_cpu_ms, others), loopback.bytes_sent]


def _cpu_ms(process: psutil.Process) -> float:
    times = process.cpu_times()
    return 1000 * (times.user + times.system)


def _size(process: psutil.Process) -> Size:
    return Size(process.memory_full_info().pss / 2**20, process.num_fds())
