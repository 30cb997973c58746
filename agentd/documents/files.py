"""Reading TOML however its author's editor saved it, and writing it back."""

import codecs
import re
import tomllib
import unicodedata
from pathlib import Path

import tomli_w

from agentd.basics.errors import InputError, explain
from agentd.documents.schema import BadKey, Document, T, Table, build, to_document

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
    except BadKey as error:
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


def to_toml(table: Table) -> str:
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
