"""A table of findings, and how it looks in the terminal."""

import sys
from dataclasses import dataclass
from typing import TYPE_CHECKING

from agentd.runtime.terminal import printable

if TYPE_CHECKING:
    from rich.text import Text

_UNBOUNDED_COLUMNS = 10_000  # so that a line in a file or a pipe is never folded


@dataclass(frozen=True)
class Table:
    title: str
    columns: list[str]
    rows: list[list[object]]
    note: str = ""

    def is_numeric(self, column: int) -> bool:
        cells = (row[column] for row in self.rows)
        return all(isinstance(cell, int | float) or cell == "never" for cell in cells)


def styled(value: object, style: str = "") -> "Text":
    """Return a value as text for rich, which writes to the terminal itself and not by `echo`."""
    from rich.text import Text

    return Text(printable(str(value)), style)


def print_table(table: Table) -> None:
    # Imported here, since most who hold a table never print it.
    import rich.box
    import rich.console
    import rich.table

    console = rich.console.Console(width=None if sys.stdout.isatty() else _UNBOUNDED_COLUMNS)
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
