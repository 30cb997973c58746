"""Which steps of a mission to keep, for a curve."""

import itertools
import os
import re
from array import array
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from operator import attrgetter
from pathlib import Path
from typing import NamedTuple, TypeVar

import msgspec
import numpy as np
from msgspec.json import Decoder

from agentd.common.errors import InputError, SkyjuryError
from agentd.common.files import open_regular
from radio_emulator.run.formats import UNDECODABLE, Record, StepSink

# MERGED:
# Reading a file of lines while another process writes it.


class Tail:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.lines = self.offset = 0
        """How far it has been read."""

    def read(self) -> Iterator[bytes]:
        """The lines written since the last call. Half a line is left for the next."""
        with suppress(FileNotFoundError), self.path.open("rb") as file:
            file.seek(self.offset)
            while (line := file.readline()).endswith(b"\n"):
                self.offset += len(line)
                self.lines += 1
                yield line


# MERGED:
# Any step's lines from a file of JSON Lines that is in order of step, and may be growing.

STEP = re.compile(rb'{"step":(\d{1,18}),')

T = TypeVar("T")


class StepIndex:
    def __init__(self, path: Path, on_line: Callable[[bytes], None] = lambda _: None) -> None:
        self._tail, self._on_line = Tail(path), on_line
        self._steps, self._offsets = array("q"), array("q")

    @property
    def end(self) -> int:
        return self._tail.offset

    @property
    def last_step(self) -> int:
        return self._steps[-1] if self._steps else -1

    def read_on(self, most_bytes: int | None = None) -> None:
        """Up to the end, or about that much further. Half a line is left for the next call."""
        start = self.end
        for line in self._tail.read():
            if (named := STEP.match(line)) and int(named[1]) > self.last_step:
                self._steps.append(int(named[1]))
                self._offsets.append(self.end - len(line))
            self._on_line(line)
            if most_bytes and self.end - start > most_bytes:
                return

    def span_of(self, step: int) -> range:
        n = bisect_left(self._steps, step)
        if self._steps[n : n + 1].tolist() != [step]:
            return range(0)
        return range(self._offsets[n], next(iter(self._offsets[n + 1 : n + 2]), self.end))

    def lines_of(self, step: int) -> list[bytes]:
        with suppress(FileNotFoundError), self._tail.path.open("rb") as file:
            file.seek((span := self.span_of(step)).start)
            return file.read(len(span)).splitlines()
        return []


def decoded(decoder: Decoder[T], lines: Iterable[bytes]) -> Iterator[T]:
    """Damaged ones are skipped: a page shows what there is, and `export` says what is wrong."""
    for line in lines:
        with suppress(*UNDECODABLE):
            yield decoder.decode(line)


# MERGED:
# The trace file: JSON Lines, written a whole step at a time so that it can be read as it grows.

_ENCODER = msgspec.json.Encoder()
_DECODER = msgspec.json.Decoder(Record)


@contextmanager
def trace_writer(path: Path, *, append: bool = False) -> Iterator[StepSink]:
    # Unbuffered, so that a full disk shows at the step that filled it and not again on closing.
    with open_regular(path, "ab" if append else "xb", buffering=0) as file:

        def write(records: list[Record]) -> None:
            lines = memoryview(_ENCODER.encode_lines(records))
            try:
                while lines:
                    lines = lines[file.write(lines) :]
            except OSError as error:
                raise SkyjuryError(f"cannot write {path}: {error.strerror}") from None

        yield write
        os.fsync(file.fileno())


def by_step(records: Iterable[Record]) -> Iterator[list[Record]]:
    return (list(group) for _, group in itertools.groupby(records, attrgetter("step")))


def cut_torn_step(path: Path) -> None:
    """If the writer died in mid-line, remove all that it may have written of that step."""
    step_start = offset = 0
    step = None
    with open_regular(path, "r+b") as file:
        for line in file:
            named = STEP.match(line)
            if named and named[1] != step:
                step_start, step = offset, named[1]
            offset += len(line)
            if not line.endswith(b"\n"):
                file.truncate(step_start)


class TraceReader:
    def __init__(self, path: Path) -> None:
        self._tail = Tail(path)

    def read(self) -> Iterator[Record]:
        """The records written since the last call. Half a line is left for the next."""
        for line in (tail := self._tail).read():
            try:
                yield _DECODER.decode(line)
            except UNDECODABLE as error:
                raise InputError(f"{tail.path}: line {tail.lines} is damaged: {error}") from None


# MERGED:
# Recording less of a long run. See docs/reference/files.md.
#
# A thinned trace is the whole trace with lines left out. It has some steps whole, and of the others
# only the records in which a verdict or a flight status changes. The recorder still sees every
# step,
# so the summary is the same.


class Recording(NamedTuple):
    """How much of a run is kept."""

    full: bool = False
    every: int = 1
    capture: bool = False


class StepFilter(NamedTuple):
    every: int
    last_step: int

    @property
    def thins(self) -> bool:
        return self.every > 1

    @property
    def whole_steps(self) -> int:
        return len(range(0, self.last_step, self.every)) + 1

    def is_whole(self, step: int) -> bool:
        return step % self.every == 0 or step == self.last_step

    def latest_whole(self, step: int) -> int:
        return step if self.is_whole(step) else step - step % self.every

    def sift(self, records: list[Record]) -> list[Record]:
        """What is kept of one step."""
        if self.is_whole(records[0].step):
            return records
        return [record for record in records if record.verdicts or record.flight_status]


# MERGED:
# Which steps of a mission to keep, for a curve.


def sample_steps(last: int, points: int) -> set[int]:
    """At most about that many, and closest at the start, where beliefs move."""
    if last <= points:
        return set(range(last + 1))
    dense = points // 4
    return {*range(dense), *np.geomspace(dense, last, points - dense).round().astype(int).tolist()}
