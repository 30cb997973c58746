"""Tables of numbers from a CSV file, however a spreadsheet or a person has saved it."""

import codecs
import csv
import io
import re
import tomllib
import unicodedata
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Literal

import tomli_w
from msgspec.structs import fields as fields_of

from agentd.common.errors import InputError, explain
from agentd.common.schema import (
    ConfigError,
    ConfigSection,
    Document,
    T,
    build,
    suggest,
    to_document,
)

# MERGED:
# Reading TOML however its author's editor saved it, and writing it back.

MAX_FILE_BYTES = 16 * 2**20
MAX_RUN_SCENARIO_BYTES = 128 * 2**20
"""A run stores its scenario with every default written out, and every table of links inlined."""

# UTF-32's marks come first, since one of them begins with one of UTF-16's.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def load(table: type[T], path: Path) -> T:
    try:
        return build(table, read_toml(path))
    except ConfigError as error:
        raise InputError(f"{path}: {error}") from None


def read_text(path: Path) -> str:
    try:
        is_of_a_run = path.name == "scenario.toml" and path.with_name("run.json").is_file()
        limit = MAX_RUN_SCENARIO_BYTES if is_of_a_run else MAX_FILE_BYTES
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"cannot read {explain(error)}") from None
    if len(data) > limit:
        raise InputError(f"{path}: the file is larger than the limit of {limit // 2**20} MB")
    try:
        return _decode(data)
    except UnicodeError:
        raise InputError(f"{path}: this is not a text file; save it as UTF-8") from None


def read_toml(path: Path) -> Document:
    if not (text := read_text(path)).strip():
        raise InputError(f"{path}: the file is empty")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path}: not valid TOML: brackets are nested too deeply") from None
    except ValueError as error:
        raise InputError(
            f"{path}: not valid TOML: {error}{_likely_cause(text, str(error))}"
        ) from None


def to_toml(table: ConfigSection) -> str:
    text = tomli_w.dumps(to_document(table))
    # tomli-w gives each number of a route a line of its own. It never breaks a line in a string.
    text = re.sub(r"(?<=\[)\n +(?=[\[\d-])|(?<=[\]\d]),\n *(?=\])", "", text)
    return re.sub(r"(?<=[\]\d],)\n +", " ", text)


def check_readable(name: object, data: bytes, limit: int = MAX_FILE_BYTES) -> None:
    """Refuse to write a file that would be too large to read back."""
    if len(data) > limit:
        raise InputError(
            f"{name} would take {len(data) / 2**20:.1f} MB with its defaults written out, and the "
            f"limit is {limit // 2**20} MB; use fewer agents, waypoints, links or events"
        )


def _likely_cause(text: str, error: str) -> str:
    """What tomllib stopped at, if a common slip. The line may hold a key, so never quote it."""
    place = re.search(r"at line (\d+), column (\d+)", error)
    rest = text.split("\n")[int(place[1]) - 1][int(place[2]) - 1 :] if place else ""
    if not rest[:1].isascii():
        character = unicodedata.name(rest[0], "special character").lower()
        return f"; there is a {character} there, so retype it as plain text"
    if rest.startswith("```"):
        return "; remove the Markdown code fence"
    if re.match(r",\d", rest):
        return "; write decimals with a point, and lists in [brackets]"
    if rest[:1].isalpha() and error.startswith("Invalid value"):
        return '; put text in "quotes", and write true or false in lower case'
    return ""


def _decode(data: bytes) -> str:
    encoding = wide_encoding(data)
    if encoding:
        text = data.decode(encoding)
    else:
        data = data.removeprefix(codecs.BOM_UTF8)
        try:
            text = data.decode("utf-8")
        except UnicodeDecodeError:
            text = data.decode("windows-1252")
    if "\0" in text:
        raise UnicodeError
    return re.sub(r"\r+\n|\r", "\n", text)


def wide_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32, if a text that begins with these bytes is in either."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    # With no mark, UTF-16 shows in the zero byte beside TOML's first, ASCII, character.
    if data[1:2] == b"\0":
        return "utf-16-le"
    return "utf-16-be" if data[:1] == b"\0" else None


# MERGED:
# A vehicle has four TOML files, and one is easily given in the place of another.

Kind = Literal["a private key", "a roster", "a mission", "a daemon's config"]

_SCENARIO_KEYS = {"name", "seed", "adversaries", "events", "drift"}


def load_as(kind: Kind, table: type[T], path: Path) -> T:
    """As `load`, but a file of another kind is named as that, and not by its first odd key."""
    document = read_toml(path)
    try:
        return build(table, document)
    except ConfigError as error:
        raise InputError(_mistake(path, document, kind) or f"{path}: {error}") from None


def _mistake(path: Path, document: Document, wanted: Kind) -> str | None:
    found = _kind_of(document)
    if found == wanted == "a mission" and _SCENARIO_KEYS & document.keys():
        return (
            f"{path} is a scenario, and so holds what no vehicle may know; make its mission with "
            "`skyjury mission`"
        )
    if found in (None, wanted):
        return None
    name = "a public key or a roster" if found == "a roster" else found
    return f"{path} is {name}, but {wanted} is needed here"


def _kind_of(document: Document) -> Kind | None:
    match document:
        case {"private_key": _}:
            return "a private key"
        case {"agents": [{"public_key": _}, *_]} | {"operator_key": _}:
            return "a roster"
        case {"agent": _, "mission": _}:
            return "a daemon's config"
        case {"world": _, "agents": _}:
            return "a mission"
    return None


# MERGED:
# Tables of numbers from a CSV file, however a spreadsheet or a person has saved it.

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
                raise ConfigError((empty[0],), "the cell is empty; fill it in, or remove the row")
        except ConfigError as error:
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
        raise ConfigError((name,), f'"{cell}" can be read in two ways; write {ways}')
    text = (text.replace(has_thousands["mark"], "") if has_thousands else text).replace(",", ".")
    try:
        number = float(text.removesuffix("%"))
    except ValueError:
        return cell
    return number / 100 if text.endswith("%") else text
