"""The latest step of a thinned run, for those who cannot wait for the next whole one.

They are the page, the terminal, and an emulator that takes the run up again. The emulator replaces
the file after each step has gone to the trace, and removes it at the end.
"""

from collections.abc import Iterator

import msgspec

from agentd.basics.errors import InputError, SkyjuryError
from agentd.common.files import open_regular, write_file
from radio_emulator.air.accounts import Counters
from radio_emulator.recording.directory import RunDirectory
from radio_emulator.recording.formats import UNDECODABLE, Glimpse, Record
from radio_emulator.recording.recorder import Bookmark
from radio_emulator.recording.trace import TraceReader

FORMAT = 1


class Latest(msgspec.Struct, frozen=True, kw_only=True):
    format: int = FORMAT
    glimpses: list[Glimpse]
    counters: Counters
    bookmark: Bookmark
    trace_records: int
    trace_bytes: int

    @property
    def step(self) -> int:
        return self.bookmark.step


def write_latest(run: RunDirectory, latest: Latest) -> None:
    try:
        write_file(run.latest, msgspec.json.encode(latest), fsync=False)
    except OSError as error:
        raise SkyjuryError(f"cannot write {run.latest}: {error.strerror}") from None


def read_latest(run: RunDirectory) -> Latest | None:
    try:
        latest = msgspec.json.decode(run.latest.read_bytes(), type=Latest)
    except (OSError, *UNDECODABLE):
        return None
    return latest if latest.format == FORMAT else None


def rewind_to_latest(run: RunDirectory) -> Latest | None:
    """Cut the trace back to that step: the daemons still hold their reports of any later one."""
    latest = read_latest(run)
    if latest is None:
        is_intact = not any(record.step for record in TraceReader(run.trace).read())
        is_intact = is_intact and not run.latest.exists()
    else:
        is_intact = 0 <= latest.trace_bytes <= run.trace.stat().st_size
    if not is_intact:
        raise InputError(
            f"this thinned run cannot be taken up again, since {run.latest} is missing, damaged or "
            f"ahead of the trace; remove {run.progress} to fly it afresh"
        )
    with open_regular(run.trace, "r+b") as file:
        file.truncate(latest.trace_bytes if latest else 0)
    return latest


class Follower:
    """A run that another process is recording, thinned or not."""

    def __init__(self, run: RunDirectory) -> None:
        self._run, self._trace = run, TraceReader(run.trace)
        self._traced_step = self._glimpsed_step = -1

    def read(self) -> Iterator[Record | Glimpse]:
        """The news since the last call. Steps never go back, but one may be told twice."""
        latest = read_latest(self._run)  # first, so that the trace has all that came before it
        for record in self._trace.read():
            self._traced_step = record.step
            yield record
        if latest and latest.step >= self._traced_step and latest.step > self._glimpsed_step:
            self._glimpsed_step = latest.step
            yield from latest.glimpses
