"""The logs of processes whose standard error is elsewhere: in a container, or on other hardware."""

from collections.abc import Callable
from contextlib import suppress

from radio_emulator.recording.directory import RunDirectory

_MAX_LOG_BYTES = 64 * 2**20  # a daemon must not be able to fill the disk


def log_writer(run: RunDirectory, name: str) -> Callable[[str], None] | None:
    """What adds a line to that log, or None if `skyjury run` is writing it already."""
    path, room = run.logs / f"{name}.log", _MAX_LOG_BYTES
    run.logs.mkdir(exist_ok=True)
    try:
        path.touch(exist_ok=False)
    except FileExistsError:
        return None

    def write(line: str) -> None:
        nonlocal room
        data = line.encode() + b"\n"
        if (room := room - len(data)) >= 0:
            with suppress(OSError), path.open("ab") as file:  # a full disk shows in the trace
                file.write(data)

    return write
