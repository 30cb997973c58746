"""The trace file: JSON Lines, written a whole step at a time so that it can be read as it grows."""

import itertools
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from operator import attrgetter
from pathlib import Path

import msgspec

from agentd.basics.errors import InputError, SkyjuryError
from agentd.common.files import open_regular
from radio_emulator.recording.formats import UNDECODABLE, Record, StepSink
from radio_emulator.recording.step_index import STEP
from radio_emulator.recording.tail import Tail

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
