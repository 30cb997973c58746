"""Figures of a sweep. Runs that never settled are always in the picture."""

import math
from collections import Counter
from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from skyjury.report import page as style
from skyjury.report.page import Chart
from skyjury.sweep.design import Setting
from skyjury.sweep.statistics import SweepAnalysis

_MOST_CURVES, _MOST_PANELS = 12, 9
_BREAK_AT, _NEVER_AT = 1.08, 1.2  # of the last step on the axis


def sweep_charts(findings: SweepAnalysis) -> Iterator[Chart]:
    yield settling(findings)
    if findings.has_beliefs:
        yield mean_beliefs(findings)
    if any(findings.contrasts()):
        yield pairs(findings)
    if any(
        row.results.case_one_updates for rows in findings.rows.values() for row in rows.values()
    ):
        yield case_one(findings)


def settling(findings: SweepAnalysis) -> Chart:
    figure, (axes,) = style.panels(1, 1, 2.2, 5)
    keys = []
    for n, setting in enumerate(list(findings.rows)[:_MOST_CURVES]):
        results = findings.results(setting)
        steps = sorted(filter(math.isfinite, map(findings.measure, results)))
        shares = np.array([0, *range(1, len(steps) + 1), len(steps)]) / len(results)
        name = style.label(findings.label(setting), 40)
        ends = [0, *steps, results[0].steps]
        keys += axes.step(ends, shares, where="post", label=name, **style.line(n))
    style.over_steps(axes, 1.02 * _horizon(findings))  # room for a run that settles at the end
    style.of_probability(axes)
    axes.set_ylabel("share of runs settled")
    style.legend(figure, keys, columns=2)
    field = findings.measure.__name__
    outcome = (
        "settled on the truth" if findings.has_beliefs else "come to accuse exactly the traitors"
    )
    return Chart(
        "settling",
        "When teams settle",
        f"The share of runs that have {outcome} by each step. A curve ends below 1 by "
        f"the share that never did.{_cut(len(findings.rows), _MOST_CURVES)}",
        figure,
        ["setting", "seed", field],
        _by_seed(findings, field),
    )


def mean_beliefs(findings: SweepAnalysis) -> Chart:
    means = {setting: _mean_curves(findings, setting) for setting in findings.rows}
    shown = list(means)[:_MOST_PANELS]
    columns = 3 if len(shown) % 3 == 0 else 4 if len(shown) > 4 else 2
    width = style.COLUMN_INCHES if len(shown) == 1 else style.PAGE_INCHES
    figure, grid = style.panels(len(shown), columns, 1.7, width, sharey=True)
    for axes, setting in zip(grid, shown, strict=True):
        steps, actual, local, pooled = means[setting]
        keys = [
            *axes.plot(steps, actual, label="actual", **style.line(0)),
            *axes.plot(steps, local, label="local", **style.line(1)),
            *axes.plot(steps, pooled, ":", color="black", lw=1, label="pooled"),
        ]
        axes.set_title(style.label(findings.label(setting), 90 // columns))
        style.over_steps(axes, _horizon(findings))
        style.of_probability(axes)
    for axes in grid[::columns]:
        axes.set_ylabel("belief in the truth")
    style.legend(figure, keys)
    return Chart(
        "mean-belief",
        "Mean belief in the truth",
        "Over all good agents and all seeds. The local belief rests on an agent's own readings, "
        f"and the pooled belief on every good agent's.{_cut(len(means), _MOST_PANELS)}",
        figure,
        ["setting", "step", "actual", "local", "pooled"],
        [
            (findings.label(setting), *point)
            for setting, curves in means.items()
            for point in zip(*curves, strict=True)
        ],
    )


def pairs(findings: SweepAnalysis) -> Chart:
    contrasts = {pair: findings.pairs(*pair) for pair in findings.contrasts()}
    shown = list(contrasts)[:_MOST_PANELS]
    columns = 2 if len(shown) in (2, 4) else 3
    width = min(style.PAGE_INCHES, 3 * min(columns, len(shown)))
    figure, grid = style.panels(len(shown), columns, 2.3, width)
    for axes, (first, second) in zip(grid, shown, strict=True):
        _scatter(axes, list(contrasts[first, second].values()))
        axes.set_title("settling step")
        axes.set_xlabel(style.label(findings.label(first), 32))
        axes.set_ylabel(style.label(findings.label(second), 32))
    return Chart(
        "pairs",
        "Settling steps, seed by seed",
        "Each dot is a seed under two settings, and its area counts the seeds that coincide. Below "
        "the diagonal, the setting on the vertical axis settled sooner. The grey bands are off "
        "the scale, and hold the runs that never did." + _cut(len(contrasts), _MOST_PANELS),
        figure,
        ["first", "second", "seed", "first_settled_step", "second_settled_step"],
        [
            (*map(findings.label, pair), seed, *(None if math.isinf(s) else s for s in steps))
            for pair, by_seed in contrasts.items()
            for seed, steps in by_seed.items()
        ],
    )


def case_one(findings: SweepAnalysis) -> Chart:
    shown = list(findings.rows)[:_MOST_CURVES]
    figure, (axes,) = style.panels(1, 1, 0.2 + 0.33 * len(shown), 5)
    axes.boxplot(
        [[r.case_one_updates for r in findings.results(setting)] for setting in shown],
        orientation="horizontal",
        tick_labels=[style.label(findings.label(setting), 28) for setting in shown],
        whis=(0, 100),
        widths=0.55,
        patch_artist=True,
        boxprops={"facecolor": f"{style.BLUE}33", "linewidth": 0.8},
        medianprops={"color": style.BLUE, "linewidth": 1.6},
    )
    axes.set_xlabel("case-one updates in a run, by all good agents")
    axes.invert_yaxis()
    return Chart(
        "case-one-counts",
        "How often peers' beliefs are used",
        "The median, the quartiles and the range over seeds."
        + _cut(len(findings.rows), _MOST_CURVES),
        figure,
        ["setting", "seed", "case_one_updates"],
        _by_seed(findings, "case_one_updates"),
    )


def _scatter(axes: Axes, points: list[tuple[float, float]]) -> None:
    last = max([1, *(step for point in points for step in point if math.isfinite(step))])
    never, counts = _NEVER_AT * last, Counter(points)
    areas = np.array(list(counts.values())) * min(9, 400 / max(counts.values()))
    xs, ys = np.minimum(list(counts), never).T
    axes.scatter(xs, ys, areas, color=style.BLUE, alpha=0.6, linewidths=0, clip_on=False)
    edge, end = _BREAK_AT * last, (2 * _NEVER_AT - _BREAK_AT) * last
    axes.plot([0, edge], [0, edge], color="0.6", linewidth=0.6, zorder=0)
    for band in axes.axhspan, axes.axvspan:
        band(edge, end, color="0.9", linewidth=0, zorder=0)
    axes.set(xlim=(0, end), ylim=(0, end), aspect="equal")
    ticks = [t for t in MaxNLocator(4, integer=True).tick_values(0, last) if t <= 0.92 * last]
    for axis in axes.xaxis, axes.yaxis:
        axis.set_ticks([*ticks, never], [*(f"{tick:.0f}" for tick in ticks), "never"])


def _mean_curves(findings: SweepAnalysis, setting: Setting) -> list[list[float]]:
    """Steps, and then each belief. Every seed of a setting is sampled at the same steps."""
    curves = [row.curves for row in findings.rows[setting].values()]
    means = np.mean([(c.actual, c.local, c.pooled) for c in curves], axis=0).round(4)
    return [list(curves[0].steps), *means.tolist()]


def _horizon(findings: SweepAnalysis) -> int:
    results = [r for setting in findings.rows for r in findings.results(setting)]
    latest = max(map(findings.measure, results))
    return int(min(max(r.steps for r in results), max(10, 1.1 * latest)))


def _by_seed(findings: SweepAnalysis, column: str) -> list[tuple[object, ...]]:
    return [
        (findings.label(setting), seed, getattr(row.results, column))
        for setting, rows in findings.rows.items()
        for seed, row in rows.items()
    ]


def _cut(count: int, most: int) -> str:
    return f" The first {most} of {count:,} are drawn, and the CSV has all." if count > most else ""
