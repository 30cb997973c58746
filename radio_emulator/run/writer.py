"""Writing the files that grow with a run, thinned alike."""

import math
import struct
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path

import msgspec

from agentd.common.errors import InputError, SkyjuryError
from agentd.common.files import open_regular, write_file
from agentd.common.outputs import Authorship, Outputs, Warn
from radio_emulator.radio.counters import Counters
from radio_emulator.radio.medium import Arrival, Medium
from radio_emulator.radio.propagation import Topology
from radio_emulator.run.directory import RunDirectory
from radio_emulator.run.formats import UNDECODABLE, LiveRecord, Record, StepSink, Thinning
from radio_emulator.run.recorder import Counts, Recorder, RecorderState
from radio_emulator.run.trace import (
    Recording,
    StepFilter,
    TraceReader,
    by_step,
    cut_torn_step,
    trace_writer,
)

# MERGED:
# What crossed the air, for other tools: frames as a pcap, and each step's links as CSV.

UDP_PORT = 7400
PACKET_OVERHEAD_BYTES = 16 + 20 + 8  # the headers of the pcap's record, IP and UDP

_NANOSECOND_MAGIC, _RAW_IP, _LARGEST_PACKET = 0xA1B23C4D, 101, 65_535
_PCAP_HEADER = struct.pack("<IHHiIII", _NANOSECOND_MAGIC, 2, 4, 0, 0, _LARGEST_PACKET, _RAW_IP)
_FIRST_ADDRESS = 10 << 24
_LINKS_HEADER = b"step,seconds,sender,listener,state,metres,received_dbm,loss,delay_ms\n"
_BUFFER_BYTES = 2**20


@contextmanager
def capturing(
    medium: Medium,
    *,
    counters: Path | None = None,
    pcap: Path | None = None,
    links: Path | None = None,
    append: bool = False,
    is_kept: Callable[[int], bool] = lambda _: True,
) -> Iterator[Callable[[int], None]]:
    """Gives what to call as each step ends. The files are then whole up to that step.

    A frame goes by the step in which it was sent, so that a message is kept whole or not at all.
    """
    with ExitStack() as stack:
        counters_file, pcap_file, links_file = files = [
            stack.enter_context(_Capture.open(path, header, append)) if path else None
            for path, header in ((counters, b""), (pcap, _PCAP_HEADER), (links, _LINKS_HEADER))
        ]

        def end_step(step: int) -> None:
            if counters_file and is_kept(step):
                counters_file.write(msgspec.json.encode(medium.snapshot().counters(step)) + b"\n")
            if links_file and step and is_kept(step):
                links_file.write("".join(_link_rows(medium.topology, step)).encode())
            for file in filter(None, files):
                file.flush()

        def on_arrival(arrival: Arrival) -> None:
            if pcap_file and is_kept(arrival.step):
                for listener in arrival.listeners:
                    pcap_file.write(_pcap_record(arrival, listener))

        if pcap_file:
            medium.subscribe(on_arrival)
        yield end_step


def make_way(paths: Iterable[Path], warn: Warn) -> None:
    """Clear the names of the captures that the emulator alone is about to write."""
    outputs = _Captures("radio-emulator", warn, hint="move it, or name another file")
    outputs.clear(list(paths))


class _Captures(Outputs):
    """An earlier capture is known by its header. Its frames were real, so it is always kept."""

    def authorship(self, path: Path) -> Authorship | None:
        with open_regular(path, "rb") as file:
            opening = file.read(len(_LINKS_HEADER) + 1)
        headers = _PCAP_HEADER, _LINKS_HEADER
        if any(header.startswith(opening) for header in headers):  # it holds no record
            return Authorship(self.command, is_unedited=True)
        return Authorship(self.command) if opening.startswith(headers) else None


class _Capture:
    """It writes whole records only, so that the file can be read while it grows."""

    def __init__(self, path: Path, append: bool) -> None:
        self._path, self._pending = path, bytearray()
        with self._naming_errors():
            self._file = open_regular(path, "ab" if append else "xb", buffering=0)

    @classmethod
    @contextmanager
    def open(cls, path: Path, header: bytes, append: bool) -> Iterator["_Capture"]:
        capture = cls(path, append)
        with capture._file:
            if not (append and capture._file.tell()):
                capture.write(header)
                capture.flush()
            try:
                yield capture
            finally:
                with suppress(SkyjuryError):  # a full disk has shown at the end of a step
                    capture.flush()

    def write(self, record: bytes) -> None:
        self._pending += record
        if len(self._pending) > _BUFFER_BYTES:
            self.flush()

    def flush(self) -> None:
        with self._naming_errors():
            while self._pending:
                del self._pending[: self._file.write(self._pending)]

    @contextmanager
    def _naming_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise SkyjuryError(f"cannot write {self._path}: {error.strerror}") from None


def _pcap_record(arrival: Arrival, listener: int) -> bytes:
    """A UDP datagram from 10.0.0.0 plus the sender's id, timed from the start of the run."""
    udp = struct.pack(">4H", UDP_PORT, UDP_PORT, 8 + len(arrival.data), 0) + arrival.data
    addresses = (_FIRST_ADDRESS + node for node in (arrival.sender, listener))
    ip = bytearray(struct.pack(">BBHIBBHII", 0x45, 0, 20 + len(udp), 0, 64, 17, 0, *addresses))
    ip[10:12] = (-int.from_bytes(ip) % 0xFFFF).to_bytes(2)  # the ones' complement checksum
    seconds, nanoseconds = divmod(arrival.due_ns, 10**9)
    size = len(ip) + len(udp)
    return struct.pack("<4I", seconds % 2**32, nanoseconds, size, size) + ip + udp


def _link_rows(topology: Topology, step: int) -> Iterator[str]:
    places = topology.places(step)
    for sender, link in topology.all_links(step):
        metres = math.dist(places[sender], places[link.listener]) * topology.cell_metres
        cells = (
            *(
                step,
                (step - 1) * topology.step_ns / 1e9,
                sender,
                link.listener,
                link.barrier or "open",
            ),
            "" if math.isnan(metres) else round(metres, 3),
            "" if link.received_dbm is None else round(link.received_dbm, 2),
            round(topology.impairments.chance_of_loss(link.loss, None), 9),
            topology.impairments.delay_ms + link.delay_ms,
        )
        yield ",".join(map(str, cells)) + "\n"


# MERGED:
# The latest step of a thinned run, for those who cannot wait for the next whole one.
#
# They are the page, the terminal, and an emulator that takes the run up again. The emulator
# replaces
# the file after each step has gone to the trace, and removes it at the end.

FORMAT = 1


class LiveSnapshot(msgspec.Struct, frozen=True, kw_only=True):
    format: int = FORMAT
    glimpses: list[LiveRecord]
    counters: Counters
    bookmark: RecorderState
    trace_records: int
    trace_bytes: int

    @property
    def step(self) -> int:
        return self.bookmark.step


def write_latest(run: RunDirectory, latest: LiveSnapshot) -> None:
    try:
        write_file(run.latest, msgspec.json.encode(latest), fsync=False)
    except OSError as error:
        raise SkyjuryError(f"cannot write {run.latest}: {error.strerror}") from None


def read_latest(run: RunDirectory) -> LiveSnapshot | None:
    try:
        latest = msgspec.json.decode(run.latest.read_bytes(), type=LiveSnapshot)
    except (OSError, *UNDECODABLE):
        return None
    return latest if latest.format == FORMAT else None


def rewind_to_latest(run: RunDirectory) -> LiveSnapshot | None:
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


class RunTail:
    """A run that another process is recording, thinned or not."""

    def __init__(self, run: RunDirectory) -> None:
        self._run, self._trace = run, TraceReader(run.trace)
        self._traced_step = self._glimpsed_step = -1

    def read(self) -> Iterator[Record | LiveRecord]:
        """The news since the last call. Steps never go back, but one may be told twice."""
        latest = read_latest(self._run)  # first, so that the trace has all that came before it
        for record in self._trace.read():
            self._traced_step = record.step
            yield record
        if latest and latest.step >= self._traced_step and latest.step > self._glimpsed_step:
            self._glimpsed_step = latest.step
            yield from latest.glimpses


# MERGED:
# Writing the files that grow with a run, thinned alike.


class RunWriter:
    def __init__(
        self, run: RunDirectory, recording: Recording, last_step: int, *, append: bool = False
    ) -> None:
        self._run, self._capture, self._append = run, recording.capture, append
        self._sieve = StepFilter(recording.every, last_step)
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
            latest = LiveSnapshot(
                glimpses=list(map(LiveRecord.of, records)),
                counters=medium.snapshot().counters(records[0].step),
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
