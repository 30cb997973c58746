"""Writing a report's files, by the rule of `agentd.common.outputs`."""

from collections.abc import Iterable
from pathlib import Path

import msgspec

from agentd.common.files import is_real_directory, open_regular
from agentd.common.outputs import Authorship, ListedOutputs
from radio_emulator.recording.formats import UNDECODABLE
from skyjury.output.warnings import warn
from skyjury.report.content import Section
from skyjury.report.page import FIGURES, OPENING, PAGE, publish

_LIST = ".skyjury-report.json"


def write_report(
    out: Path, title: str, sections: Iterable[Section], command: str = "report"
) -> Path:
    """Return the page. Nothing is written unless all may be."""
    files = {out / name: data for name, data in publish(title, sections).items()}
    figures = list((out / FIGURES).iterdir()) if is_real_directory(out / FIGURES) else []
    outputs = _ReportOutputs(command, out)
    outputs.write(files, obsolete=figures)
    return out / PAGE


def check_page(out: Path, command: str = "report") -> None:
    """Refuse now, before any work is done, a page that could not be written."""
    _ReportOutputs(command, out).check(out / PAGE)


class _FigureNames(msgspec.Struct):
    figures: list[str]


class _ReportOutputs(ListedOutputs):
    """Earlier releases kept no checksums. They marked the page, and listed the figures' names."""

    def __init__(self, command: str, out: Path) -> None:
        super().__init__(command, warn, out / _LIST, related=("report", "paper"))
        self._page = out / PAGE
        try:
            with open_regular(out / FIGURES / _LIST, "rb") as file:
                self._figures = msgspec.json.decode(file.read(), type=_FigureNames).figures
        except (OSError, *UNDECODABLE):
            self._figures = []

    def authorship(self, path: Path) -> Authorship | None:
        if found := super().authorship(path):
            return found
        if path == self._page:
            with open_regular(path, "rb") as file:
                is_ours = file.read(len(OPENING)) == OPENING.encode()
        else:
            is_ours = path.name in self._figures
        return Authorship(self.command) if is_ours else None
