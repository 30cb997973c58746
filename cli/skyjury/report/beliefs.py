"""Figures of what good agents believe over time, in one run or in several side by side."""

from collections.abc import Iterator, Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from numpy.typing import NDArray

from skyjury.report import page as style
from skyjury.report.history import History
from skyjury.report.page import Chart
from skyjury.report.verdicts import subject_names

Runs = Mapping[str, History]
"""By the label of each one's panel."""

_MOST_RADAR_ROWS = 4
_QUANTILES = {"highest": 1.0, "median": 0.5, "lowest": 0.0}


def beliefs(name: str, title: str, runs: Runs, remark: str = "") -> Chart:
    figure = _by_agent(runs, "actual", "actual belief in the truth")
    for axes, history in zip(figure.axes, runs.values(), strict=True):
        style.of_probability(axes)
        if (settled := history.outcome.settled_step) is not None:
            axes.axvline(settled, color="0.5", linewidth=0.6, zorder=0)
    return Chart(
        name,
        title,
        "Each good agent's actual belief in the true hypothesis. From the grey line on, all stay "
        f"at 0.99 or more; without one, the team never settled. {remark}".strip(),
        figure,
        ["run", "step", "agent", "belief_in_truth"],
        _values(runs, "actual"),
    )


def case_one(runs: Runs, remark: str = "") -> Chart:
    figure = _by_agent(runs, "case_one_updates", "case-one updates so far")
    horizon = max(history.horizon for history in runs.values())
    shown = (h.series("case_one_updates")[np.less_equal(h.steps, horizon)] for h in runs.values())
    most = max(np.nan_to_num(counts).max(initial=0) for counts in shown)
    kind = "good agent" if all(history.has_truth for history in runs.values()) else "agent"
    figure.axes[0].set_ylim(-0.02 * max(1, most), 1.05 * max(1, most))
    figure.axes[0].yaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    return Chart(
        "case-one",
        "How often peers' beliefs are used",
        f"The updates so far in which each {kind} had a quorum, and so was in case one. An "
        f"update counts once, and not once for each hypothesis. {remark}".strip(),
        figure,
        ["run", "step", "agent", "case_one_updates"],
        _values(runs, "case_one_updates"),
    )


def local_against_actual(history: History) -> Chart:
    actual, local, agent = history.series("actual"), history.series("local"), history.agents[0]
    pooled = [moment.pooled for moment in history.moments]
    curves = {
        f"(a) agent {agent}": (actual[:, 0], local[:, 0]),
        "(b) mean of the good agents": (_mean(actual), _mean(local)),
    }
    figure, grid = style.panels(2, 2, 1.9, sharey=True)
    for axes, (title, (shared, alone)) in zip(grid, curves.items(), strict=True):
        keys = [
            *axes.plot(history.steps, shared, label="actual", **style.line(0)),
            *axes.plot(history.steps, alone, label="local", **style.line(1)),
            *axes.plot(history.steps, pooled, ":", color="black", lw=1, label="pooled"),
        ]
        axes.set_title(title)
        style.over_steps(axes, min(3 * history.horizon, max(1, history.steps[-1])))
        style.of_probability(axes)
    grid[0].set_ylabel("belief in the truth")
    style.legend(figure, keys)
    columns = [column for pair in curves.values() for column in pair]
    return Chart(
        "local-actual",
        "Local against actual belief",
        "The local belief rests on an agent's own readings, and the actual belief on its peers' "
        "too. The pooled belief has every good agent's readings at once. If the method's "
        "assumptions hold, no rule can know more.",
        figure,
        ["step", f"actual_{agent}", f"local_{agent}", "mean_actual", "mean_local", "pooled"],
        [
            (step, *(None if np.isnan(value) else value for value in values))
            for step, *values in zip(history.steps, *columns, pooled, strict=True)
        ],
    )


def radar(history: History) -> Chart:
    ids, moments = history.setup.mission.ids, history.snapshots(5)
    agents = history.agents[:_MOST_RADAR_ROWS]
    side = 1.3 if len(ids) <= 8 else 1.4
    figure, grid = style.panels(
        len(agents) * len(moments),
        len(moments),
        side - 0.1,
        max(style.COLUMN_INCHES, side * len(moments)),
        subplot_kw={"projection": "polar"},
    )
    for n, axes in enumerate(grid):
        agent, moment = agents[n // len(moments)], moments[n % len(moments)]
        compromised = history.setup.compromised_at(moment.step)
        truth = [float(subject not in compromised) for subject in ids]
        standing = moment.agents.get(agent)
        believed = [1 - suspicion for suspicion in standing.suspicion] if standing else []
        _web(
            axes, ids, truth if history.has_truth else [], believed, style.colour(ids.index(agent))
        )
        if n < len(moments):
            axes.set_title(f"step {moment.step}")
        if n % len(moments) == 0:
            axes.set_ylabel(f"agent {agent}", labelpad=16)
    keys = [
        Patch(facecolor="0.75", edgecolor="0.4", label="belief that each is good"),
        Line2D([], [], color="black", linestyle=":", linewidth=0.9, label="the truth"),
    ]
    style.legend(figure, keys if history.has_truth else keys[:1])
    return Chart(
        "radar",
        "Beliefs about each agent",
        "Each spoke is a subject, and runs from surely compromised at the centre to surely good at "
        f"the rim. The rows are the first {len(agents)} of {len(history.agents)} {history.kind}s.",
        figure,
        ["step", "agent", "subject", "belief_good"],
        [
            (moment.step, agent, subject, 1 - suspicion)
            for moment in moments
            for agent, standing in moment.agents.items()
            for subject, suspicion in zip(ids, standing.suspicion, strict=True)
        ],
    )


def suspicions(history: History) -> Chart:
    setup, ids, agents = history.setup, history.setup.mission.subjects, history.agents
    columns = 3 if len(ids) <= 6 or len(ids) == 9 else 4
    figure, grid = style.panels(len(ids), columns, 1.5, sharey=True)
    for place, (axes, name) in enumerate(zip(grid, subject_names(history), strict=True)):
        keys = []
        for agent in agents:
            standings = (moment.agents.get(agent) for moment in history.moments)
            curve = [standing.suspicion[place] if standing else np.nan for standing in standings]
            look = style.line(setup.mission.index[agent])
            keys += axes.plot(history.steps, curve, label=f"agent {agent}", **look)
        axes.set_title(f"of {name}")
        style.over_steps(axes, history.horizon)
        style.of_probability(axes)
    for axes in grid[::columns]:
        axes.set_ylabel("belief" if setup.spec.problem else "suspicion")
    style.legend(figure, keys)
    meaning = {
        "named": "actual belief that the hypothesis is true",
        "open": "suspicion, which is 1 less its evidence that the subject has kept to its plan",
    }.get(setup.spec.inference.hypotheses, "actual belief that the subject is compromised")
    return Chart(
        "suspicion",
        "Who believes what" if setup.spec.problem else "Who suspects whom",
        f"A panel for each subject, and in it each {history.kind}'s {meaning}. A curve breaks "
        "where its agent has no record.",
        figure,
        ["step", "agent", "subject", "suspicion"],
        (
            (moment.step, agent, subject, suspicion)
            for moment in history.moments
            for agent, standing in moment.agents.items()
            for subject, suspicion in zip(ids, standing.suspicion, strict=True)
        ),
    )


def _mean(series: NDArray[np.float64]) -> NDArray[np.float64]:
    """At each step, of the agents that have a record."""
    with np.errstate(invalid="ignore"):
        mean: NDArray[np.float64] = np.nansum(series, axis=1) / np.isfinite(series).sum(axis=1)
    return mean


def _web(
    axes: Axes, ids: tuple[int, ...], truth: list[float], believed: list[float], colour: str
) -> None:
    angles = (np.pi / 2 - np.linspace(0, 2 * np.pi, len(ids), endpoint=False)) % (2 * np.pi)
    if believed:
        axes.fill(angles, believed, facecolor=f"{colour}55", edgecolor=colour, linewidth=1)
    else:
        axes.text(0, 0, style.NO_RECORD, ha="center", va="center", size=8, color="0.3")
    if truth:
        axes.fill(angles, truth, fill=False, edgecolor="black", linestyle=":", lw=0.9, zorder=3)
    axes.set_xticks(angles, [str(subject) for subject in ids], size=8 if len(ids) <= 8 else 6.5)
    axes.set(ylim=(0, 1), yticks=[0.5], yticklabels=[], axisbelow=True)
    axes.tick_params(pad=-4)
    axes.grid(color="0.85", linewidth=0.4)
    axes.spines[:].set_color("0.6")


def _by_agent(runs: Runs, field: str, meaning: str) -> Figure:
    """A panel for each run, and in it a curve for each good agent."""
    alone, columns = len(runs) == 1, 3 if len(runs) % 3 == 0 else 2
    width = style.COLUMN_INCHES if alone else style.PAGE_INCHES
    figure, grid = style.panels(len(runs), columns, 1.9, width, sharey=True)
    everyone = sorted({j for h in runs.values() if not h.is_large for j in h.setup.mission.ids})
    names = [*(f"agent {agent}" for agent in everyone), *_QUANTILES]
    keys: dict[str, Line2D] = {}
    for axes, (title, history) in zip(grid, runs.items(), strict=True):
        for who, curve in _curves(history, field).items():
            name = who if isinstance(who, str) else f"agent {who}"
            (keys[name],) = axes.plot(
                history.steps, curve, label=name, **style.line(names.index(name))
            )
        axes.set_title(style.label(title, 100 // columns))
        style.over_steps(axes, max(other.horizon for other in runs.values()))
    for axes in grid[::columns]:
        axes.set_ylabel(meaning)
    style.legend(figure, [keys[name] for name in names if name in keys], columns=3 if alone else 6)
    return figure


def _curves(history: History, field: str) -> dict[int | str, NDArray[np.float64]]:
    """One for each good agent or, in a large team, a few that sum them up."""
    series = history.series(field)
    if not history.is_large:
        return dict(zip(history.agents, series.T, strict=True))
    curves, known = np.full((len(_QUANTILES), len(series)), np.nan), np.isfinite(series).any(axis=1)
    curves[:, known] = np.nanquantile(series[known], list(_QUANTILES.values()), axis=1)
    return dict(zip(_QUANTILES, curves, strict=True))


def _values(runs: Runs, field: str) -> Iterator[tuple[object, ...]]:
    for title, history in runs.items():
        if history.is_large:
            for name, curve in _curves(history, field).items():
                points = zip(history.steps, curve.tolist(), strict=True)
                yield from (
                    (title, step, name, value) for step, value in points if np.isfinite(value)
                )
            continue
        for moment in history.moments:
            for agent, standing in moment.agents.items():
                yield title, moment.step, agent, getattr(standing, field)
