"""Every figure is sized for a two-column paper, and is legible to the colour-blind."""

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

from agentd.common.console import printable

COLUMN_INCHES, PAGE_INCHES = 3.5, 7.16
NO_RECORD = "no record"

# These colours are Okabe and Ito's palette, and some of Paul Tol's.
BLUE, ORANGE, GREEN, RED = "#0072b2", "#e69f00", "#009e73", "#d55e00"
_COLOURS = (
    *(BLUE, ORANGE, GREEN, RED, "#cc79a7", "#56b4e9", "#332288", "#999933"),
    *("#882255", "#000000", "#661100", "#aa4499", "#ddcc77", "#6699cc", "#cc6677", "#555555"),
)
_DASHES = ("-", (0, (5, 1.5)), (0, (3, 1, 1, 1)), (0, (1.5, 1)))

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
    "text.parse_math": False,  # Otherwise a name with two dollar signs would be typeset.
    "pdf.fonttype": 42,  # Publishers refuse Type 3 fonts.
    "svg.hashsalt": "skyjury",
}


@contextmanager
def applied() -> Iterator[None]:
    """Apply our settings, in place of the user's matplotlibrc, to draw and save figures."""
    with matplotlib.rc_context(), warnings.catch_warnings():
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(_SETTINGS)
        warnings.filterwarnings("ignore", "Glyph .* missing")  # The page has each name as text.
        yield


def panels(
    count: int,
    columns: int,
    height_inches: float,
    width_inches: float = PAGE_INCHES,
    ylabel: str = "",
    **options: Any,
) -> tuple[Figure, list[Axes]]:
    """Return a figure and its panels in reading order. `height_inches` is for each row."""
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(width_inches, 0.45 + rows * height_inches), layout="constrained")
    grid = list(figure.subplots(rows, columns, squeeze=False, **options).flat)
    for spare in grid[count:]:
        spare.remove()
    for first_in_row in grid[::columns]:
        first_in_row.set_ylabel(ylabel)
    return figure, grid[:count]


def colour(index: int) -> str:
    return _COLOURS[index % len(_COLOURS)]


def line_style(index: int) -> dict[str, Any]:
    return {"color": colour(index), "linestyle": _DASHES[index % len(_DASHES)]}


def badge(
    axes: Axes, at: tuple[float, float], agent: int, colour: str, *, is_compromised: bool
) -> None:
    """Write an agent's id on a map: in a square if it is compromised, and otherwise a circle."""
    shape = "square" if is_compromised else "circle"
    box = {"boxstyle": f"{shape},pad=0.2", "fc": "white", "ec": colour, "lw": 1.3}
    axes.text(*at, str(agent), ha="center", va="center", size=8, bbox=box, zorder=5)


def fit_label(text: str, width: int = 44) -> str:
    """Wrap and shorten a user's text, so that it leaves room for the figure."""
    unbroken = printable(text).replace("not resilient", "not\N{NO-BREAK SPACE}resilient")
    return textwrap.fill(unbroken, width, max_lines=2, placeholder="…")


def step_axis(axes: Axes, horizon: float) -> None:
    axes.set(xlabel="step", xlim=(0, horizon))
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 2.5, 5, 10]))


def probability_axis(axes: Axes) -> None:
    axes.set_ylim(-0.03, 1.03)
    axes.grid(axis="y", color="0.9", linewidth=0.5)
    axes.set_axisbelow(True)


def legend(figure: Figure, handles: Sequence[Artist], columns: int = 6) -> None:
    """Add a legend under the panels, where it hides no curve, and grow the figure to fit it."""
    labels = [str(handle.get_label()) for handle in handles]
    rows = math.ceil(len(labels) / columns)
    lines = 2 * rows if any("\n" in text for text in labels) else rows
    figure.set_figheight(figure.get_figheight() + 0.18 * lines)
    figure.legend(handles, labels, loc="outside lower center", ncols=math.ceil(len(labels) / rows))


def render(figure: Figure) -> dict[str, bytes]:
    """Return a figure's files by suffix. They hold no date, so equal figures give equal bytes."""
    files = {}
    for suffix, date in {"svg": "Date", "pdf": "CreationDate"}.items():
        data = io.BytesIO()
        figure.savefig(data, format=suffix, metadata={date: None})
        files[suffix] = data.getvalue()
        figure.set_layout_engine(None)  # Laying it out again would take as long as drawing it.
    return files
