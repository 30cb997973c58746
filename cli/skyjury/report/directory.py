"""Writing a report, over nothing but the files of an earlier one."""

from collections.abc import Iterable
from pathlib import Path

import msgspec

from agentd.basics.errors import InputError, explain
from radio_emulator.recording.disk import replace_file, to_json
from radio_emulator.recording.formats import UNDECODABLE
from skyjury.report.content import Section
from skyjury.report.page import FIGURES, OPENING, PAGE, publish


class _Index(msgspec.Struct, kw_only=True):
    """Which of the files beside it a report wrote."""

    format: int = 1
    figures: list[str]


def write_report(out: Path, title: str, sections: Iterable[Section]) -> Path:
    """Gives the page. Nothing is written unless all may be."""
    check_page(out)
    index = out / FIGURES / ".skyjury-report.json"
    earlier, files = _listed(index), publish(title, sections)
    figures = {out / name for name in files if name != PAGE}
    for path in sorted(figures - earlier):
        if path.exists():
            raise _not_ours(path)
    try:
        index.parent.mkdir(parents=True, exist_ok=True)
        for path in earlier - figures:
            path.unlink(missing_ok=True)
        replace_file(index, to_json(_Index(figures=sorted(path.name for path in figures))))
        for name, data in files.items():
            replace_file(out / name, data)
    except OSError as error:
        raise InputError(f"cannot write the report: {explain(error)}; use --out") from None
    return out / PAGE


def check_page(out: Path) -> None:
    if (page := out / PAGE).exists():
        with page.open("rb") as file:
            if file.read(len(OPENING)) != OPENING.encode():
                raise _not_ours(page)


def _listed(index: Path) -> set[Path]:
    try:
        names = msgspec.json.decode(index.read_bytes(), type=_Index).figures
    except (OSError, *UNDECODABLE):
        return set()
    # A run may come from anyone, and its index must not reach outside.
    return {path for path in index.parent.iterdir() if path.name in names}


def _not_ours(path: Path) -> InputError:
    return InputError(f"{path} was not written by `skyjury report`; move it, or use another --out")
