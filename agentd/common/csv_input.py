"""Reading a table of numbers from a CSV file, however a spreadsheet or a person has saved it.

The header names the columns, in any order, and may come after titles and comments. The delimiter is
a tab, a semicolon, a comma or a space. A number may have a decimal comma, thousands separators, a
typeset minus or a percent sign.

A cell such as 1,234 can be read in two ways. The first cell of the file that can be read in only
one way decides for all. If there is none, a point is a decimal point and a comma is refused, except
between semicolons, where both are decimal marks.
"""

import csv
import io
import re
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

import msgspec

from agentd.common.documents import read_text
from agentd.common.errors import InputError
from agentd.common.schema import ConfigError, Document, T, build, suggest

_DELIMITERS = "\t;,"
_MAX_TITLE_LINES = 20

# A column with one of these names is probably meant, but is refused since its units are not known.
_SYNONYMS = {"seconds": "t|time.*|secs?"}

# numpy writes its header as a comment, directly above the first number.
_COMMENTED_HEADER = re.compile(r"\A(\s*)#(?=.*\n[\s+-]*\.?\d)")
# This matches a comment, Excel's `sep=` or a Markdown fence, but no error value such as #DIV/0!.
_IGNORED_LINE = re.compile(r'(?m)^"?(#(?!N/A|[A-Z/0]+[!?])|sep=|```).*$')
_AMBIGUOUS_NUMBER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED_NUMBER = re.compile(
    r"[+-]?[1-9]\d{0,2}(?P<separator>[.,])\d{3}((?P=separator)\d{3})*((?!(?P=separator))[.,]\d*)?"
)


class _Line(NamedTuple):
    number: int
    cells: list[str]


def read_csv(
    row_type: type[T],
    path: Path,
    needed: Collection[str] = (),
    refused: Mapping[str, str] = {},
    *,
    nan_is_empty: bool = False,
) -> list[T]:
    """Return one `row_type` for each row. Columns that are not among its fields are ignored.

    The `needed` columns must be filled in, even if their fields have defaults. `refused` maps each
    column that cannot safely be ignored to the reason.
    """
    fields = row_type.__struct_fields__
    delimiter, lines = _read_lines(path, fields)
    header, *rows = lines or [_Line(1, [])]
    names = [re.sub(r"[\s-]+", "_", name.lower()) for name in header.cells]
    _check_header(row_type, names, needed, refused, f"{path}: line {header.number}")
    if not rows:
        raise InputError(f"{path}: there are no rows under the header; add some")

    blanks = ("", "nan") if nan_is_empty else ("",)

    def filled_cells(line: _Line) -> dict[str, str]:
        named = zip(names, line.cells, strict=False)
        return {name: cell for name, cell in named if name in fields and cell.lower() not in blanks}

    marks = _decimal_marks((cell for row in rows for cell in filled_cells(row).values()), delimiter)
    built = []
    for row in rows:
        if any(row.cells[len(names) :]):
            raise InputError(
                f"{path}: line {row.number}: it has {len(row.cells)} cells, and the header "
                f"{len(names)}; write decimals with a point, or put them in quotes"
            )
        try:
            values: Document = {
                name: _parse_number(name, cell, marks) for name, cell in filled_cells(row).items()
            }
            built.append(build(row_type, values))
            if empty := [name for name in needed if name not in values]:
                raise ConfigError((empty[0],), "the cell is empty; fill it in, or remove the row")
        except ConfigError as error:
            raise InputError(f"{path}: line {row.number}: {error}") from None
    return built


def _read_lines(path: Path, fields: Collection[str]) -> tuple[str, list[_Line]]:
    """Return the delimiter, and the header and rows without titles, comments or blank lines."""
    text = _IGNORED_LINE.sub("", _COMMENTED_HEADER.sub(r"\1", read_text(path)))
    titles = _count_title_lines(text, fields)
    text = "\n" * titles + text.split("\n", titles)[-1]  # The lines keep their numbers.
    header = text.lstrip().partition("\n")[0]
    delimiter = next((mark for mark in _DELIMITERS if mark in header), " ")
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        lines = [_Line(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise InputError(f"{path}: line {reader.line_num}: {error}") from None
    return delimiter, [line for line in lines if any(line.cells)]


def _count_title_lines(text: str, fields: Collection[str]) -> int:
    """Return how many lines come before the first that names two fields, or 0 if none does."""
    for count, line in enumerate(text.split("\n", _MAX_TITLE_LINES)):
        if len(set(re.findall(r"\w+", line.lower())) & set(fields)) > 1:
            return count
    return 0


def _check_header(
    row_type: type[T],
    names: list[str],
    needed: Collection[str],
    refused: Mapping[str, str],
    place: str,
) -> None:
    """Refuse a missing, repeated or misspelt column. To ignore the last would lose its figures."""
    fields = row_type.__struct_fields__
    absent = [field for field in fields if field not in names]
    for name in names:
        if name in refused:
            raise InputError(f"{place}: it has the column {name}, so {refused[name]}")
        if name not in fields:
            meant = next((field for field in absent if _is_variant_of(field, name)), name)
            hint = suggest(meant, absent)
            if hint.startswith("did you mean"):
                raise InputError(f'{place}: there is no column "{name[:60]}"; {hint}')
        elif names.count(name) > 1:
            raise InputError(f"{place}: the column {name} is there twice; remove one")
    for field in msgspec.structs.fields(row_type):
        if field.name in absent and (field.required or field.name in needed):
            raise InputError(
                f"{place}: the column {field.name} is missing; begin the file with a line such as "
                f"{','.join(fields)}"
            )


def _is_variant_of(field: str, name: str) -> bool:
    """Return whether a column's name is the field's with a unit in brackets, or is a synonym."""
    return bool(re.fullmatch(rf"{field}_*[(\[].*|{_SYNONYMS.get(field, field)}", name))


def _decimal_marks(cells: Iterable[str], delimiter: str) -> str:
    """Return the characters that are decimal marks in this file, or "" if nothing shows it."""
    for cell in cells:
        marks: list[str] = re.findall("[.,]", cell)
        if marks and marks.count(marks[-1]) == 1 and not _AMBIGUOUS_NUMBER.fullmatch(cell):
            return marks[-1]
    return ".," if delimiter == ";" else ""


def _parse_number(name: str, cell: str, decimal_marks: str) -> object:
    """Return the cell in a form that the schema reads as a number. Other text is left as it is."""
    text = re.sub(r"(?<=\d)\s(?=\d{3}\b)", "", cell.replace("−", "-"))
    grouped = _GROUPED_NUMBER.fullmatch(text)
    if grouped and _AMBIGUOUS_NUMBER.fullmatch(text):
        if grouped["separator"] in (decimal_marks or "."):
            grouped = None
        elif not decimal_marks:
            ways = f"{text.replace(',', '')} or {text.replace(',', '.')}"
            raise ConfigError((name,), f'"{cell}" can be read in two ways; write {ways}')
    if grouped:
        text = text.replace(grouped["separator"], "")
    text = text.replace(",", ".")
    try:
        number = float(text.removesuffix("%"))
    except ValueError:
        return cell
    return number / 100 if text.endswith("%") else text
