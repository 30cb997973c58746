"""CSV in which a user's text stays text."""

import csv
import io
from collections.abc import Iterable

_FORMULA_STARTS = "=", "+", "-", "@", "\t", "\r", "\n"


def to_csv(rows: Iterable[Iterable[object]]) -> bytes:
    """None is an empty cell. Text that a spreadsheet would run gets an apostrophe before it."""
    text = io.StringIO()
    csv.writer(text).writerows(map(_cell, row) for row in rows)
    return text.getvalue().encode(errors="replace")


def _cell(value: object) -> object:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, str) and any(
        t.startswith(_FORMULA_STARTS) for t in (value, value.strip())
    ):
        return f"'{value}"
    return value
