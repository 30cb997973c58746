"""Writing a report's files, by the rule of `agentd.common.outputs`."""

import base64
import io
import math
import textwrap
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from html import escape
from importlib.resources import files
from pathlib import Path
from typing import Any

import matplotlib
import msgspec
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from agentd import __version__
from agentd.common.console import printable
from agentd.common.files import is_real_directory, open_regular
from agentd.common.outputs import Authorship, ListedOutputs
from radio_emulator.run.formats import UNDECODABLE
from skyjury.terminal.tables import Table, to_csv
from skyjury.terminal.text import warn

# MERGED:
# What a report is made of.


@dataclass(frozen=True)
class Chart:
    name: str
    """Of its files."""
    title: str
    caption: str
    figure: Figure
    columns: Sequence[str]
    rows: Iterable[Sequence[object]]
    """The numbers that it draws."""

    def under(self, name: str, condition: str) -> "Chart":
        """Told apart from others of its kind in the same section."""
        return replace(self, name=f"{self.name}-{name}", title=f"{self.title}, under {condition}")


@dataclass(frozen=True)
class Section:
    title: str
    text: str = ""
    tables: Sequence[Table] = ()
    charts: Iterable[Chart] = ()
    """Best given lazily, so that each is drawn, saved and let go in turn."""
    prefix: str = ""
    """Keeps its files' names apart from those of other sections."""


# MERGED:
# How every figure looks: sized for a two-column paper, and legible to the colour-blind.

COLUMN_INCHES, PAGE_INCHES = 3.5, 7.16
NO_RECORD = "no record"

# Okabe and Ito's palette, and some of Paul Tol's.
BLUE, ORANGE, GREEN, RED = "#0072b2", "#e69f00", "#009e73", "#d55e00"
_COLOURS = (
    *(BLUE, ORANGE, GREEN, RED, "#cc79a7", "#56b4e9", "#332288", "#999933"),
    *("#882255", "#000000", "#661100", "#aa4499", "#ddcc77", "#6699cc", "#cc6677", "#555555"),
)
_DASHES = "-", (0, (5, 1.5)), (0, (3, 1, 1, 1)), (0, (1.5, 1))
_LABEL_LINES = 2

_SETTINGS: dict[Any, Any] = {
    "font.family": ["STIXGeneral", "DejaVu Sans"],
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "lines.linewidth": 1.3,
    "legend.frameon": False,
    "legend.handlelength": 2.4,
    "text.parse_math": False,  # or a name with two dollar signs would be typeset
    "pdf.fonttype": 42,  # publishers refuse Type 3
    "svg.hashsalt": "skyjury",
}


@contextmanager
def house_style() -> Iterator[None]:
    """Figures are made and saved inside this, whatever the user's own matplotlibrc says."""
    with matplotlib.rc_context(), warnings.catch_warnings():
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(_SETTINGS)
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the page has each name as text
        yield


def panels(
    count: int,
    columns: int,
    height_inches: float,
    width_inches: float = PAGE_INCHES,
    **options: Any,
) -> tuple[Figure, list[Axes]]:
    """In reading order, with that height for each row."""
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(width_inches, 0.45 + rows * height_inches), layout="constrained")
    grid = list(figure.subplots(rows, columns, squeeze=False, **options).flat)
    for spare in grid[count:]:
        spare.remove()
    return figure, grid[:count]


def colour(place: int) -> str:
    return _COLOURS[place % len(_COLOURS)]


def line(place: int) -> dict[str, Any]:
    return {"color": colour(place), "linestyle": _DASHES[place % len(_DASHES)]}


def label(text: str, width: int = 44) -> str:
    """A user's words, at a length that leaves room for the figure."""
    unbroken = printable(text).replace("not resilient", "not\N{NO-BREAK SPACE}resilient")
    return textwrap.fill(unbroken, width, max_lines=_LABEL_LINES, placeholder="…")


def over_steps(axes: Axes, horizon: float) -> None:
    axes.set(xlabel="step", xlim=(0, horizon))
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 2.5, 5, 10]))


def of_probability(axes: Axes) -> None:
    axes.set_ylim(-0.03, 1.03)
    axes.grid(axis="y", color="0.9", linewidth=0.5)
    axes.set_axisbelow(True)


def legend(figure: Figure, handles: Sequence[Artist], columns: int = 6) -> None:
    """Under the panels, where it hides no curve. It makes room for itself."""
    labels = [str(handle.get_label()) for handle in handles]
    rows = math.ceil(len(labels) / columns)
    lines = rows * (1 + any("\n" in text for text in labels))
    figure.set_figheight(figure.get_figheight() + 0.18 * lines)
    figure.legend(handles, labels, loc="outside lower center", ncols=math.ceil(len(labels) / rows))


def render(figure: Figure) -> dict[str, bytes]:
    """By file suffix. With no date inside, the same figure gives the same bytes."""
    files = {}
    for suffix, date in ("svg", "Date"), ("pdf", "CreationDate"):
        figure.savefig(data := io.BytesIO(), format=suffix, metadata={date: None})
        files[suffix] = data.getvalue()
        figure.set_layout_engine(None)  # laying it out again would take as long as drawing it
    return files


# MERGED:
# A report as files: one page that needs nothing else, and each figure on its own beside it.

PAGE, FIGURES = "report.html", "figures"
OPENING = '<!doctype html>\n<meta name="generator" content="Skyjury'

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_PIXELS_AN_INCH = 128


def publish(title: str, sections: Iterable[Section]) -> dict[str, bytes]:
    """By each file's path in the report's directory."""
    page = _Page()
    with house_style():
        for section in sections:
            page.add(section)
    return page.files | {PAGE: page.html(title).encode(errors="replace")}


class _Page:
    def __init__(self) -> None:
        self.files: dict[str, bytes] = {}
        self._titles: list[str] = []
        self._body: list[str] = []
        self._figures = 0

    def add(self, section: Section) -> None:
        self._titles.append(section.title)
        self._body += [
            f'<section id="section-{len(self._titles)}">',
            f"<h2>{escape(section.title)}</h2>",
            f"<p>{escape(section.text)}</p>" if section.text else "",
            *map(_table, section.tables),
            *(self._figure(chart, section.prefix) for chart in section.charts),
            "</section>",
        ]

    def html(self, title: str) -> str:
        links = "".join(
            f'<li><a href="#section-{n}">{escape(heading)}</a></li>'
            for n, heading in enumerate(self._titles, start=1)
        )
        lines = [
            f'{OPENING} {__version__}">',
            '<html lang="en">',
            '<meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            f"<title>{escape(title)}</title>",
            f"<style>{files(__package__).joinpath('page.css').read_text('utf-8')}</style>",
            f"<h1>{escape(title)}</h1>",
            f"<nav><ol>{links}</ol></nav>" if len(self._titles) > 1 else "",
            *self._body,
            "</html>\n",
        ]
        return "\n".join(filter(None, lines))

    def _figure(self, chart: Chart, prefix: str) -> str:
        self._figures += 1
        stem = f"{FIGURES}/{prefix}{chart.name}"
        forms = render(chart.figure) | {"csv": to_csv([chart.columns, *chart.rows])}
        self.files |= {f"{stem}.{suffix}": data for suffix, data in forms.items()}
        links = " ".join(f'<a href="{stem}.{suffix}">{suffix.upper()}</a>' for suffix in forms)
        # As an image, each SVG keeps its ids and styles to itself.
        source = f"data:image/svg+xml;base64,{base64.b64encode(forms['svg']).decode()}"
        width = round(chart.figure.get_figwidth() * _PIXELS_AN_INCH)
        return (
            f'<figure><img alt="{escape(chart.title)}" width="{width}" src="{source}">\n'
            f"<figcaption><b>Figure {self._figures}. {escape(chart.title)}.</b> "
            f"{escape(chart.caption)} {links}</figcaption></figure>"
        )


def _table(table: Table) -> str:
    kinds = [' class="number"' * table.is_numeric(n) for n in range(len(table.columns))]

    def row(tag: str, cells: Iterable[object]) -> str:
        pairs = zip(kinds, cells, strict=True)
        return f"<tr>{''.join(f'<{tag}{kind}>{escape(str(c))}</{tag}>' for kind, c in pairs)}</tr>"

    body = "\n".join(row("td", cells) for cells in table.rows)
    note = f'<p class="note">{escape(table.note)}</p>' if table.note else ""
    return (
        f'<div class="table"><table><caption>{escape(table.title)}</caption>\n'
        f"<thead>{row('th', table.columns)}</thead>\n<tbody>{body}</tbody></table></div>{note}"
    )


# MERGED:
# Writing a report's files, by the rule of `agentd.common.outputs`.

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
