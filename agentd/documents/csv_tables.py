"""Tables of numbers from a CSV file, however a spreadsheet or a person has saved it."""

import csv
import io
import re
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path

from msgspec.structs import fields as fields_of

from agentd.basics.errors import InputError
from agentd.documents.files import read_text
from agentd.documents.schema import BadKey, Document, T, build, suggest

_DELIMITERS = "\t;,"
_MOST_TITLES = 20
_OTHER_NAMES = {"seconds": "t|time.*|secs?"}  # whose units are not known
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # decimals, or thousands
_THOUSANDS = re.compile(
    r"[+-]?[1-9]\d{0,2}(?P<mark>[.,])\d{3}((?P=mark)\d{3})*((?!(?P=mark))[.,]\d*)?"
)

_Line = tuple[int, list[str]]


def read_csv(
    table: type[T],
    path: Path,
    needed: Collection[str] = (),
    refused: Mapping[str, str] = {},
    *,
    nan_is_empty: bool = False,
) -> list[T]:
    """One for each row. The first line names the columns, in any order, and others are ignored.

    Those `needed` have no default here. Each of `refused` has why it cannot be ignored.
    """
    delimiter, lines = _lines(path, table.__struct_fields__)
    (first, header), *rows = lines or [(1, [])]
    names = [re.sub(r"[\s-]+", "_", name.lower()) for name in header]
    _check_header(table, names, needed, refused, f"{path}: line {first}")
    if not rows:
        raise InputError(f"{path}: there are no rows under the header; add some")
    ours = [n for n, name in enumerate(names) if name in table.__struct_fields__]
    mark = _decimal_mark((cells[n] for _, cells in rows for n in ours if n < len(cells)), delimiter)
    built, blanks = [], ("", "nan") if nan_is_empty else ("",)
    for line, cells in rows:
        if any(cells[len(names) :]):
            raise InputError(
                f"{path}: line {line}: it has {len(cells)} cells, and the header {len(names)}; "
                "write decimals with a point, or put them in quotes"
            )
        try:
            given = {
                names[n]: cells[n]
                for n in ours
                if n < len(cells) and cells[n].lower() not in blanks
            }
            row: Document = {name: _number(name, cell, mark) for name, cell in given.items()}
            built.append(build(table, row))
            if empty := [name for name in needed if name not in row]:
                raise BadKey((empty[0],), "the cell is empty; fill it in, or remove the row")
        except BadKey as error:
            raise InputError(f"{path}: line {line}: {error}") from None
    return built


def _lines(path: Path, fields: Collection[str]) -> tuple[str, list[_Line]]:
    """Numbered, without blank ones, titles, comments or `sep=`. numpy's header is a comment."""
    text = re.sub(r"\A(\s*)#(?=.*\n[\s+-]*\.?\d)", r"\1", read_text(path))
    text = re.sub(r'(?m)^"?(#(?!N/A|[A-Z/0]+[!?])|sep=|```).*$', "", text)  # but not #DIV/0!
    lines_of_words = (re.findall(r"\w+", line.lower()) for line in text.split("\n", _MOST_TITLES))
    titles = next((n for n, words in enumerate(lines_of_words) if len({*words} & {*fields}) > 1), 0)
    text = "\n" * titles + text.split("\n", titles)[-1]
    header = text.lstrip().partition("\n")[0]
    delimiter = next((mark for mark in _DELIMITERS if mark in header), " ")
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        lines = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise InputError(f"{path}: line {reader.line_num}: {error}") from None
    return delimiter, [(number, cells) for number, cells in lines if any(cells)]


def _check_header(
    table: type[T],
    names: list[str],
    needed: Collection[str],
    refused: Mapping[str, str],
    place: str,
) -> None:
    """A column that is nearly one of ours is a slip, and ignoring it would lose its figures."""
    fields = list(table.__struct_fields__)
    absent = [field for field in fields if field not in names]
    for name in names:
        if name in refused:
            raise InputError(f"{place}: it has the column {name}, so {refused[name]}")
        if name in fields and names.count(name) > 1:
            raise InputError(f"{place}: the column {name} is there twice; remove one")
        meant = (f for f in absent if re.fullmatch(rf"{f}_*[(\[].*|{_OTHER_NAMES.get(f, f)}", name))
        if name not in fields and (hint := suggest(next(meant, name), absent)).startswith("did"):
            raise InputError(f'{place}: there is no column "{name[:60]}"; {hint}')
    required = [field.name for field in fields_of(table) if field.required or field.name in needed]
    if missing := [name for name in required if name not in names]:
        cure = f"begin the file with a line such as {','.join(fields)}"
        raise InputError(f"{place}: the column {missing[0]} is missing; {cure}")


def _decimal_mark(cells: Iterable[str], delimiter: str) -> str:
    """As the first cell that can be read only one way has it. With none, those that may be it."""
    for cell in cells:
        marks = re.findall("[.,]", cell)
        if marks and marks.count(marks[-1]) == 1 and not _EITHER_WAY.fullmatch(cell):
            return str(marks[-1])
    return ".," if delimiter == ";" else ""


def _number(name: str, cell: str, mark: str) -> object:
    """With a decimal comma, thousands, a typeset minus or a percent sign. Other text stays."""
    text = re.sub(r"(?<=\d)\s(?=\d{3}\b)", "", cell.replace("−", "-"))
    if not _EITHER_WAY.fullmatch(text):
        has_thousands = _THOUSANDS.fullmatch(text)
    elif mark or "." in text:
        has_thousands = _THOUSANDS.fullmatch(text) if text[-4] not in (mark or ".") else None
    else:
        ways = f"{text.replace(',', '')} or {text.replace(',', '.')}"
        raise BadKey((name,), f'"{cell}" can be read in two ways; write {ways}')
    text = (text.replace(has_thousands["mark"], "") if has_thousands else text).replace(",", ".")
    try:
        number = float(text.removesuffix("%"))
    except ValueError:
        return cell
    return number / 100 if text.endswith("%") else text
