"""Any step's lines from a file of JSON Lines that is in order of step, and may be growing."""

import re
from array import array
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from msgspec.json import Decoder

from radio_emulator.recording.formats import UNDECODABLE
from radio_emulator.recording.tail import Tail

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
