"""What an emulator that restarts needs, beside the trace, to take up its run where it stopped."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import msgspec

from agentd.common.errors import InputError
from agentd.common.files import open_regular, write_file
from agentd.testbed.messages import PauseState
from radio_emulator.events import Event
from radio_emulator.radio.counters import RadioCounters
from radio_emulator.run.formats import UNDECODABLE
from radio_emulator.run.recorder import Counts

FORMAT = 1


class Progress(msgspec.Struct, frozen=True, kw_only=True):
    format: int
    run: str
    """A digest of the scenario, the team and how it is flown."""
    start_ns: int
    flying: list[int]
    pids: dict[int, int]
    counts: Counts
    accounts: RadioCounters
    pace: PauseState = PauseState()
    events: tuple[Event, ...] = ()
    """Those that came by the control API."""


def read_progress(path: Path) -> Progress | None:
    try:
        with open_regular(path, "rb") as file:
            progress = msgspec.json.decode(file.read(), type=Progress)
    except (OSError, InputError, *UNDECODABLE):
        return None
    return progress if progress.format == FORMAT else None


class ProgressFile:
    def __init__(self, path: Path, run: str) -> None:
        self._path, self._run = path, run

    def read(self) -> Progress | None:
        """None unless it is of this same run."""
        progress = read_progress(self._path)
        return progress if progress and progress.run == self._run else None

    def save(self, **fields: Any) -> None:
        progress = Progress(format=FORMAT, run=self._run, **fields)
        with suppress(OSError):  # a full disk shows in the trace
            write_file(self._path, msgspec.json.encode(progress), fsync=False)

    def remove(self) -> None:
        self._path.unlink(missing_ok=True)
