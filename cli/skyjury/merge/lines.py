"""The lines of a log that may have lost power, been saved by an editor, or be hostile."""

import io
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple, TextIO

from agentd.basics.errors import InputError, explain
from agentd.documents.files import MAX_RUN_SCENARIO_BYTES, wide_encoding
from agentd.field.flight_log import OPENING_KIND

# An opening holds the whole mission with its defaults written out, as a run's scenario does.
_LONGEST_LINE = MAX_RUN_SCENARIO_BYTES
_BLANK = "\0\x1a\ufeff \t\n"  # a filesystem pads with NUL what it had no time to write
_STARTS = '{"kind":"step"', f'{{"kind":"{OPENING_KIND}"'


class Piece(NamedTuple):
    line: int
    text: str
    """What should be one JSON object."""


def pieces(path: Path) -> Iterator[Piece]:
    """One for each line that is not blank, and two where a restart has continued a torn line."""
    try:
        with path.open("rb") as file:
            head = file.peek()[:4]  # four NULs are padding, and no part of a wide character
            encoding = (any(head) and wide_encoding(head)) or "utf-8"
            with io.TextIOWrapper(file, encoding, errors="replace") as text:
                for number, line in enumerate(_lines(text), start=1):
                    cut = max(0, *map(line.rfind, _STARTS))
                    parts = (part.strip(_BLANK) for part in (line[:cut], line[cut:]))
                    yield from (Piece(number, part) for part in parts if part)
    except OSError as error:
        raise InputError(f"cannot read {explain(error)}") from None
    except UnicodeError:
        raise InputError(f"{path}: this is not a text file") from None


def _lines(text: TextIO) -> Iterator[str]:
    """Of one that is too long only the end is kept, which is where a restart would have written."""
    while line := text.readline(_LONGEST_LINE):
        more = line
        while len(more) == _LONGEST_LINE and not more.endswith("\n"):
            more = text.readline(_LONGEST_LINE)
            line = (line + more)[-_LONGEST_LINE:]
        yield line
