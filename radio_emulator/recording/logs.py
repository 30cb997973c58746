"""The logs of processes whose standard error is elsewhere: in a container, or on other hardware."""

from collections.abc import Callable
from contextlib import suppress

from agentd.common.files import open_regular
from agentd.common.outputs import check_no_link
from agentd.runtime.terminal import printable
from radio_emulator.recording.directory import RunDirectory

_MAX_LOG_BYTES = 64 * 2**20  # a daemon must not be able to fill the disk

Write = Callable[[str], None]


def log_writer(run: RunDirectory, name: str, *, append: bool = False) -> Write | None:
    """What adds a line to that log, or None if `skyjury run` is writing it already."""
    path = run.logs / f"{name}.log"
    check_no_link(run.path, run.logs)
    run.logs.mkdir(exist_ok=True)
    if path.exists() and not append:
        return None
    with open_regular(path, "ab") as file:
        room = _MAX_LOG_BYTES - file.tell()

    def write(line: str) -> None:
        nonlocal room
        data = printable(line).encode() + b"\n"  # A daemon wrote it, and a person will `cat` it.
        if (room := room - len(data)) >= 0:
            # A full disk shows in the trace.
            with suppress(OSError), open_regular(path, "ab") as file:
                file.write(data)

    return write


class AgentLogs:
    """An agent has one log, however often its daemon rejoins."""

    def __init__(self, run: RunDirectory, *, append: bool) -> None:
        self._run, self._append = run, append
        self._writers: dict[int, Write | None] = {}

    def writer(self, agent: int) -> Write | None:
        if agent not in self._writers:
            self._writers[agent] = log_writer(self._run, f"agent-{agent}", append=self._append)
        return self._writers[agent]
