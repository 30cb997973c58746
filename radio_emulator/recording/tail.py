"""Reading a file of lines while another process writes it."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path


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
