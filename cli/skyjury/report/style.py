"""How every figure looks: sized for a two-column paper, and legible to the colour-blind."""

import io
import math
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from agentd.runtime.terminal import printable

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
