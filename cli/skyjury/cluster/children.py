"""Child processes that cannot outlive us, and that are named when they die."""

import os
import signal
import subprocess
import sys
import time
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

from agentd.common.files import open_regular

_GRACE_SECONDS = 3.0
_LAST_FRAMES = 4


class Child:
    def __init__(
        self,
        name: str,
        package: str,
        config: Path,
        log: Path,
        descriptors: Sequence[int] = (),
        niceness: int = 0,
    ) -> None:
        """`niceness` is added to our own."""
        self.name, self._log, self._niceness = name, log, niceness
        self._package, self._config, self._descriptors = package, config, descriptors
        self.process = self._spawn()

    def restart(self) -> None:
        """Once it has died."""
        self.process.communicate()
        self.process = self._spawn()

    def _spawn(self) -> subprocess.Popen[bytes]:
        # Nothing is ever written to its standard input. The kernel closes that pipe when we die,
        # even by SIGKILL, and the child then stops. In a process group of its own it is spared
        # the terminal's Ctrl-C, so that it is we who stop it. -P keeps the working directory's
        # files from standing in for modules.
        with open_regular(self._log, "ab") as errors:
            process = subprocess.Popen(
                [sys.executable, "-P", "-m", self._package, "--stop-with-stdin", str(self._config)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=errors,
                process_group=0,
                pass_fds=self._descriptors,
            )
        with suppress(OSError):  # it has died already, which will be told
            ours = os.getpriority(os.PRIO_PROCESS, 0)
            os.setpriority(os.PRIO_PROCESS, process.pid, ours + self._niceness)
        return process

    @property
    def running(self) -> bool:
        return self.process.poll() is None

    def wait(self, seconds: float) -> None:
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(max(0.0, seconds))

    def obituary(self) -> list[str]:
        """Return the lines that say how it ended."""
        status, traceback = self.process.returncode, []
        if status < 0:
            fate = f"was killed by {_signal_name(-status)}"
        elif status == 0:
            fate = "was stopped before the end of the mission"
        else:
            lines = self._log.read_text(errors="replace").splitlines()
            fate, traceback = f"exited with status {status}", _end_of_traceback(lines)
            if lines:
                fate += ":" if traceback else f": {lines[-1]}"
        heading = f"{self.name} (pid {self.process.pid}) {fate}"
        return [heading, *traceback, f"Its log is {self._log}"]


def wait_for_all(children: Iterable[Child]) -> None:
    """Give them a moment, in all, to exit."""
    deadline = time.monotonic() + _GRACE_SECONDS
    for child in children:
        child.wait(deadline - time.monotonic())


def stop_all(children: list[Child]) -> None:
    """Ask, and then insist. A second Ctrl-C only cuts the asking short."""
    try:
        for child in children:
            child.process.terminate()
            child.process.send_signal(signal.SIGCONT)
        wait_for_all(children)
    finally:
        for child in children:
            child.process.kill()
        for child in children:
            child.process.communicate()


def _end_of_traceback(lines: list[str]) -> list[str]:
    """Return the last frames, if the log ends in an exception such as a plug-in's."""
    frames = [n for n, line in enumerate(lines) if line.startswith('  File "')]
    if frames and not any(line.startswith("{") for line in lines[frames[-1] :]):
        return lines[frames[-_LAST_FRAMES:][0] :]
    return []


def _signal_name(number: int) -> str:
    try:
        return signal.Signals(number).name
    except ValueError:
        return f"signal {number}"
