"""Reading a file of lines while another process writes it."""

from collections.abc import Iterator
from pathlib import Path


class Tail:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.lines = self._offset = 0

    def read(self) -> Iterator[bytes]:
        """The lines written since the last call. Half a line is left for the next."""
        if not self.path.exists():
            return
        with self.path.open("rb") as file:
            file.seek(self._offset)
            while (line := file.readline()).endswith(b"\n"):
                self._offset += len(line)
                self.lines += 1
                yield line
