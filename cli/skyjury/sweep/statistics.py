"""What a sweep's rows say, as tables for the terminal and for the report."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

from skyjury.planning.conditions import Outcome
from skyjury.sweep.design import Design, Results, Row, Setting
from skyjury.terminal.text import Table

# MERGED:
# Medians and paired differences, in which a run that never settled is later than any that did.
#
# Settling steps are skewed, full of ties, and cut off at the mission's end. So the intervals come
# from order statistics, which assume nothing of the distribution.

NEVER = math.inf
CONFIDENCE = 0.95


class Median(NamedTuple):
    value: float
    interval: tuple[float, float] | None
    """None if there are too few values for one, which is fewer than six."""


class Paired(NamedTuple):
    """Of second − first. A pair that is infinite on both sides is a tie."""

    difference: Median
    lower: int
    equal: int
    higher: int
    both_never: int

    @property
    def p_value(self) -> float:
        """Of the two-sided sign test, which leaves ties out."""
        flips = self.lower + self.higher
        return min(1.0, 2 * _binomial_tails(flips)[min(self.lower, self.higher)])


def or_never(step: int | None) -> float:
    return NEVER if step is None else step


def median(values: Iterable[float]) -> Median:
    ordered = sorted(values)
    low, high = ordered[(len(ordered) - 1) // 2], ordered[len(ordered) // 2]
    outside = sum(tail <= (1 - CONFIDENCE) / 2 for tail in _binomial_tails(len(ordered)))
    return Median(
        0.0 if low == -high else (low + high) / 2,
        (ordered[outside - 1], ordered[-outside]) if outside else None,
    )


def paired(pairs: Sequence[tuple[float, float]]) -> Paired:
    differences = [0.0 if first == second else second - first for first, second in pairs]
    return Paired(
        median(differences),
        lower=sum(difference < 0 for difference in differences),
        equal=differences.count(0),
        higher=sum(difference > 0 for difference in differences),
        both_never=pairs.count((NEVER, NEVER)),
    )


def _binomial_tails(flips: int) -> list[float]:
    """The chance of at most 0, 1, 2… heads, up to half of that many fair flips."""
    log_chance, total, tails = -flips * math.log(2), 0.0, []
    for heads in range(flips // 2 + 1):
        tails.append(total := total + math.exp(log_chance))
        log_chance += math.log(max(1, flips - heads) / (heads + 1))
    return tails


# MERGED:
# What a sweep's rows say, as tables for the terminal and for the report.

Measure = Callable[[Results], float]


def settled_step(results: Results) -> float:
    return or_never(results.settled_step)


def verdict_step(results: Results) -> float:
    return or_never(results.verdict_step)


class Findings:
    def __init__(self, design: Design, rows: list[Row]) -> None:
        self.design = design
        by_setting: dict[Setting, dict[int, Row]] = {setting: {} for setting in design.settings}
        for row in sorted(rows, key=lambda row: row.seed):
            by_setting[row.setting][row.seed] = row
        self.rows = {setting: rows for setting, rows in by_setting.items() if rows}
        """By setting, and then by seed."""
        varied = (
            v for axis in design.axes if axis.key == "inference.hypotheses" for v in axis.values
        )
        kinds = [value.strip("\"'").lower() for value in varied] or [
            design.base.spec.inference.hypotheses
        ]
        self.has_beliefs = "open" not in kinds
        """Open hypotheses have none to settle, and so are compared by their verdicts."""
        self.measure = settled_step if self.has_beliefs else verdict_step

    def results(self, setting: Setting) -> list[Results]:
        return [row.results for row in self.rows[setting].values()]

    def label(self, setting: Setting) -> str:
        """As short as is clear: a word such as "adht" needs no key."""
        words = (
            value if _speaks_for_itself(value) else f"{self._short(key)} {value}"
            for key, value in zip(self.design.keys, setting, strict=True)
        )
        mark = "" if self.results(setting)[0].resilient else " (not resilient)"
        return (", ".join(words) or "as given") + mark

    def contrasts(self) -> Iterator[tuple[Setting, Setting]]:
        """Each setting, after the one that differs from it only in having a key's first value."""
        for n, axis in enumerate(self.design.axes):
            for setting in self.rows:
                reference = (*setting[:n], axis.values[0], *setting[n + 1 :])
                if reference != setting and self.pairs(reference, setting):
                    yield reference, setting

    def pairs(
        self, first: Setting, second: Setting, measure: Measure | None = None
    ) -> dict[int, tuple[float, float]]:
        """By seed, for those that have both."""
        measure = measure or self.measure
        return {
            seed: (measure(row.results), measure(self.rows[second][seed].results))
            for seed, row in self.rows.get(first, {}).items()
            if seed in self.rows[second]
        }

    def compare(self, first: Setting, second: Setting, measure: Measure | None = None) -> Paired:
        return paired(list(self.pairs(first, second, measure).values()))

    def tables(self) -> list[Table]:
        return [table for table in (self._medians(), self._differences()) if table.rows]

    def _short(self, key: str) -> str:
        endings = [other.split(".")[-1] for other in self.design.keys]
        return ending if endings.count(ending := key.split(".")[-1]) == 1 else key

    def _medians(self) -> Table:
        return Table(
            "Median steps, with 95% confidence intervals",
            [
                ", ".join(self.design.keys) or "setting",
                *("runs", "pass check", "never settled", "settled at", "verdicts at"),
                "false verdicts",
            ],
            [self._median_row(setting) for setting in self.rows],
            note="A run that never settled counts as later than any that did."
            + " Under open hypotheses, to settle is to accuse exactly the compromised."
            * (not self.has_beliefs),
        )

    def _median_row(self, setting: Setting) -> list[object]:
        results = self.results(setting)
        return [
            self.label(setting),
            len(results),
            sum(r.check == Outcome.PASS for r in results),
            sum(math.isinf(self.measure(r)) for r in results),
            show_median(median(map(self.measure, results))),
            show_median(median(map(verdict_step, results))),
            sum(r.false_verdicts for r in results),
        ]

    def _differences(self) -> Table:
        rows: list[list[object]] = []
        for first, second in self.contrasts():
            difference, *counts = self.compare(first, second)
            rows.append(
                [self.label(second), self.label(first), show_difference(difference), *counts]
            )
        return Table(
            "Paired differences in the settling step, seed by seed",
            ["setting", "against", "median difference", "sooner", "same", "later", "both never"],
            rows,
            note="∞ is where only one of the two settled. Where neither did, they are the same.",
        )


def show_median(estimate: Median) -> str:
    return _show(estimate, lambda value: "never" if math.isinf(value) else f"{value:,.10g}")


def show_difference(estimate: Median) -> str:
    def signed(value: float) -> str:
        return f"{value:+,.10g}".replace("inf", "∞").replace("-", "−") if value else "0"

    return _show(estimate, signed)


def _speaks_for_itself(value: str) -> bool:
    return value[0].isalpha() and value not in ("true", "false")


def _show(estimate: Median, number: Callable[[float], str]) -> str:
    if estimate.interval is None:
        return f"{number(estimate.value)} [too few runs]"
    return f"{number(estimate.value)} [{', '.join(map(number, estimate.interval))}]"
