"""Skyjury's speed, each figure beside its baseline and its target. See docs/figures.md.

    python -m benchmarks.speed [NAME...]

Each NAME is a module beside this one, whose `measure` yields rows. The default is all of them.
"""

import importlib
import sys
from pathlib import Path

from agentd.common.resources import limit_threads
from benchmarks.speed.harness import Row

NAMES = sorted(
    path.stem
    for path in Path(__file__).parent.glob("[a-z]*.py")
    if "\ndef measure(" in path.read_text()
)
_LINE = "{:<58} {:>16} {:>16} {:>8} {:>10}  {}"


def main(names: list[str]) -> None:
    if unknown := set(names) - set(NAMES):
        sys.exit(f"there is no benchmark {min(unknown)}; choose from {', '.join(NAMES)}")
    limit_threads()
    print(_LINE.format("work", "Skyjury", "baseline", "ratio", "target", ""))
    for name in names or NAMES:
        for row in importlib.import_module(f"benchmarks.speed.{name}").measure():
            print(_line(row), flush=True)


def _line(row: Row) -> str:
    is_ratio = row.baseline is not None
    sign, bound = ("≥", row.at_least) if row.at_most is None else ("≤", row.at_most)
    return _LINE.format(
        row.work,
        _quantity(row.figure, row.unit),
        _quantity(row.baseline, row.unit) if is_ratio else "",
        f"{row.outcome:.2f}×" if is_ratio else "",
        "" if bound is None else f"{sign} {bound:g}{'×' * is_ratio}",
        "" if bound is None else "holds" if row.holds else "FALLS SHORT",
    )


def _quantity(figure: float, unit: str) -> str:
    return f"{figure:,.0f} {unit}" if figure >= 100 else f"{figure:.3g} {unit}"


if __name__ == "__main__":
    main(sys.argv[1:])
