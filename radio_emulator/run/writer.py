"""Writing a run so that others can follow it, and so that a restarted emulator can resume it.

The trace is written a whole step at a time, and holds nearly all of a run's state. The
emulator keeps the rest in two small files, which it replaces as it goes and removes at the end:

- `progress.json` holds the start time, the daemons that are running and the counters.
- `latest.json` holds the latest step of a thinned run, which its trace may leave out.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import TypeVar

import msgspec
from msgspec import Struct, field

from agentd.common.errors import InputError
from agentd.common.files import open_regular, write_file
from agentd.testbed.messages import PauseState
from radio_emulator.events import Event
from radio_emulator.radio.counters import RadioCounters, RadioSummary
from radio_emulator.radio.medium import Medium
from radio_emulator.run.capture import capturing
from radio_emulator.run.directory import RunDirectory
from radio_emulator.run.formats import UNDECODABLE, LiveRecord, Record, StepSink, Thinning
from radio_emulator.run.recorder import Recorder, RecorderState, RunCounts
from radio_emulator.run.trace import (
    Recording,
    StepFilter,
    TraceReader,
    by_step,
    cut_torn_step,
    trace_writer,
    writing_to,
)

STATE_FORMAT = 1
"""The format of both files."""


class Progress(Struct, frozen=True, kw_only=True):
    """The state that an emulator needs, beside the trace, to resume its run."""

    format: int
    run: str
    """A digest of the scenario, the team and the way in which it is run."""
    start_ns: int
    running: list[int] = field(name="flying")
    pids: dict[int, int]
    counts: RunCounts
    counters: RadioCounters = field(name="accounts")
    pause: PauseState = field(default=PauseState(), name="pace")
    events: tuple[Event, ...] = ()
    """The events that came from the control API or an autopilot."""


class LiveSnapshot(Struct, frozen=True, kw_only=True):
    """The latest step of a thinned run, and the size of the trace at that step."""

    format: int = STATE_FORMAT
    records: list[LiveRecord] = field(name="glimpses")
    counters: RadioSummary
    recorder: RecorderState = field(name="bookmark")
    trace_records: int
    trace_bytes: int

    @property
    def step(self) -> int:
        return self.recorder.step


_Saved = TypeVar("_Saved", Progress, LiveSnapshot)


def read_progress(path: Path, run: str | None = None) -> Progress | None:
    """Return the progress in a file. If the digest of a `run` is given, it must be that run's."""
    progress = _read(path, Progress)
    return progress if progress and run in (None, progress.run) else None


def write_progress(path: Path, progress: Progress) -> None:
    with suppress(OSError):  # A full disk will show in the trace.
        write_file(path, msgspec.json.encode(progress), fsync=False)


def read_snapshot(run: RunDirectory) -> LiveSnapshot | None:
    return _read(run.snapshot, LiveSnapshot)


def _read(path: Path, kind: type[_Saved]) -> _Saved | None:
    """Return what the file holds, or None if it is missing, damaged or in another format."""
    try:
        with open_regular(path, "rb") as file:
            saved = msgspec.json.decode(file.read(), type=kind)
    except (OSError, InputError, *UNDECODABLE):
        return None
    return saved if saved.format == STATE_FORMAT else None


class RunWriter:
    """A writer keeps the files that grow with a run, and thins them all alike."""

    def __init__(
        self, run: RunDirectory, recording: Recording, last_step: int, *, append: bool = False
    ) -> None:
        self._run = run
        self._capture = recording.capture
        self._append = append
        self._filter = StepFilter(recording.every, last_step)
        self._trace_records = 0

    @contextmanager
    def trace(self) -> Iterator[StepSink]:
        """Open the trace. A thinned run is marked before its first line, and counted at its end."""

        def sink(records: list[Record]) -> None:
            kept = self._filter.select(records)
            write(kept)
            self._trace_records += len(kept)

        with trace_writer(self._run.trace, append=self._append) as write:
            self._mark_if_thinned(records=None)
            yield sink
        self._mark_if_thinned(self._trace_records)

    def captures(self, medium: Medium) -> AbstractContextManager[Callable[[int], None]]:
        """Open the radio's captures, and yield the function to call as each step ends."""
        run = self._run
        return capturing(
            medium,
            counters=run.counters,
            pcap=run.pcap if self._capture else None,
            links=run.links if self._capture else None,
            append=self._append,
            is_kept=self._filter.is_whole,
        )

    def write_snapshot(self, records: list[Record], recorder: Recorder, medium: Medium) -> None:
        """Save a step that has just been given to the trace, if the run is thinned."""
        if not self._filter.thins:
            return
        snapshot = LiveSnapshot(
            records=msgspec.convert(records, list[LiveRecord], from_attributes=True),
            counters=medium.snapshot().at_step(records[0].step),
            recorder=recorder.state(),
            trace_records=self._trace_records,
            trace_bytes=self._run.trace.stat().st_size,
        )
        with writing_to(self._run.snapshot):
            write_file(self._run.snapshot, msgspec.json.encode(snapshot), fsync=False)

    def resume(self, recorder: Recorder, counts: RunCounts) -> None:
        """Bring a new recorder to the last step that an earlier one wrote in full."""
        state = None
        if not self._filter.thins:
            cut_torn_step(self._run.trace)
        elif snapshot := rewind_to_snapshot(self._run):
            state = snapshot.recorder
            self._trace_records = snapshot.trace_records
        recorder.restore(counts, by_step(TraceReader(self._run.trace).read()), state)

    def _mark_if_thinned(self, records: int | None) -> None:
        if self._filter.thins:
            self._run.mark_thinned(Thinning(every=self._filter.every, records=records))


def rewind_to_snapshot(run: RunDirectory) -> LiveSnapshot | None:
    """Cut the trace back to the snapshot's step. The daemons still hold their later reports."""
    snapshot = read_snapshot(run)
    if snapshot:
        is_intact = 0 <= snapshot.trace_bytes <= run.trace.stat().st_size
    else:  # Only a run that stopped at step 0 has yet to write one.
        has_later_steps = any(record.step for record in TraceReader(run.trace).read())
        is_intact = not has_later_steps and not run.snapshot.exists()
    if not is_intact:
        raise InputError(
            f"this thinned run cannot be resumed, since {run.snapshot} is missing, damaged or "
            f"ahead of the trace; remove {run.progress} to start it afresh"
        )
    with open_regular(run.trace, "r+b") as file:
        file.truncate(snapshot.trace_bytes if snapshot else 0)
    return snapshot


class RunTail:
    """A reader of a run that another process is recording, whether it is thinned or not."""

    def __init__(self, run: RunDirectory) -> None:
        self._run = run
        self._trace = TraceReader(run.trace)
        self._trace_step = self._snapshot_step = -1

    def read(self) -> Iterator[Record | LiveRecord]:
        """Yield what is new since the last call. Steps never go back, but one may come twice."""
        snapshot = read_snapshot(self._run)  # It is read first, so the trace has all before it.
        for record in self._trace.read():
            self._trace_step = record.step
            yield record
        if snapshot and snapshot.step >= self._trace_step and snapshot.step > self._snapshot_step:
            self._snapshot_step = snapshot.step
            yield from snapshot.records
