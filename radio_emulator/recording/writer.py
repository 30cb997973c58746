"""Writing the files that grow with a run, thinned alike."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

from radio_emulator.medium import Medium
from radio_emulator.recording.captures import capturing
from radio_emulator.recording.directory import RunDirectory
from radio_emulator.recording.formats import Glimpse, Record, StepSink, Thinning
from radio_emulator.recording.latest import Latest, rewind_to_latest, write_latest
from radio_emulator.recording.recorder import Counts, Recorder
from radio_emulator.recording.thinning import Recording, Sieve
from radio_emulator.recording.trace import TraceReader, by_step, cut_torn_step, trace_writer


class RunWriter:
    def __init__(
        self, run: RunDirectory, recording: Recording, last_step: int, *, append: bool = False
    ) -> None:
        self._run, self._capture, self._append = run, recording.capture, append
        self._sieve = Sieve(recording.every, last_step)
        self._trace_records = 0

    @contextmanager
    def trace(self) -> Iterator[StepSink]:
        """A thinned run is marked so before its first line, and counted after its last."""

        def sink(records: list[Record]) -> None:
            write(kept := self._sieve.sift(records))
            self._trace_records += len(kept)

        with trace_writer(self._run.trace, append=self._append) as write:
            self._mark(records=None)
            yield sink
        self._mark(self._trace_records)

    def air(self, medium: Medium) -> AbstractContextManager[Callable[[int], None]]:
        """Gives what to call as each step ends."""
        run = self._run
        return capturing(
            medium,
            counters=run.air,
            pcap=run.pcap if self._capture else None,
            links=run.links if self._capture else None,
            append=self._append,
            is_kept=self._sieve.is_whole,
        )

    def note_latest(self, records: list[Record], recorder: Recorder, medium: Medium) -> None:
        """Once they have gone to the trace. A whole trace tells as much by itself."""
        if self._sieve.thins:
            latest = Latest(
                glimpses=list(map(Glimpse.of, records)),
                counters=medium.balance().counters(records[0].step),
                bookmark=recorder.bookmark(),
                trace_records=self._trace_records,
                trace_bytes=self._run.trace.stat().st_size,
            )
            write_latest(self._run, latest)

    def take_up(self, recorder: Recorder, counts: Counts) -> None:
        """Bring a new recorder to the last step that an earlier one wrote in full."""
        bookmark = None
        if not self._sieve.thins:
            cut_torn_step(self._run.trace)
        elif latest := rewind_to_latest(self._run):
            bookmark, self._trace_records = latest.bookmark, latest.trace_records
        recorder.carry_on(counts, by_step(TraceReader(self._run.trace).read()), bookmark)

    def _mark(self, records: int | None) -> None:
        if self._sieve.thins:
            self._run.mark_thinned(Thinning(every=self._sieve.every, records=records))
