"""Tables are printed in a terminal or written as CSV. In both, a user's text stays text.

rich is slow to load, so it is imported only when something is printed with it.
"""

import csv
import io
import sys
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from agentd.common.console import printable

if TYPE_CHECKING:
    from rich.text import Text

_UNBOUNDED_WIDTH = 10_000  # A line in a file or a pipe is never folded.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")


@dataclass(frozen=True)
class Table:
    """A table of results, which a terminal or a report can show."""

    title: str
    columns: list[str]
    rows: list[list[object]]
    note: str = ""

    def is_numeric(self, column: int) -> bool:
        cells = (row[column] for row in self.rows)
        return all(isinstance(cell, int | float) or cell == "never" for cell in cells)


def styled(value: object, style: str = "") -> "Text":
    """Return a value as text for rich, with its control characters escaped as `echo` would."""
    from rich.text import Text

    return Text(printable(str(value)), style)


def print_table(table: Table) -> None:
    import rich.box
    import rich.console
    import rich.table

    console = rich.console.Console(width=None if sys.stdout.isatty() else _UNBOUNDED_WIDTH)
    shown = rich.table.Table(box=rich.box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for n, column in enumerate(table.columns):
        justify: rich.console.JustifyMethod = "right" if table.is_numeric(n) else "left"
        shown.add_column(styled(column), justify=justify, overflow="fold")
    for row in table.rows:
        shown.add_row(*map(styled, row))
    console.print(styled(table.title, "bold"), shown, sep="\n")
    if table.note:
        console.print(styled(table.note, "dim"))
    console.print()


def to_csv(rows: Iterable[Iterable[object]]) -> bytes:
    """Return rows as CSV. Text that a spreadsheet would run gets an apostrophe before it."""
    text = io.StringIO()
    csv.writer(text).writerows(map(_csv_cell, row) for row in rows)
    return text.getvalue().encode(errors="replace")


def _csv_cell(value: object) -> object:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, str) and (
        value.startswith(_FORMULA_STARTS) or value.strip().startswith(_FORMULA_STARTS)
    ):
        return f"'{value}"
    return value
