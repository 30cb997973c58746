"""Figures of a team that is too large for a panel or a curve for each agent."""

import itertools
from collections.abc import Iterator

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from agentd.inference.verdicts import Verdict
from radio_emulator.run.score import RunSetup
from skyjury.report import page as style
from skyjury.report.history import History, StepSample
from skyjury.report.maps import draw_grid, tallness
from skyjury.report.page import Chart

# MERGED:
# Figures of who accuses whom.

_COLOURS: dict[str, str] = {
    Verdict.ACCUSED: "#b2182b",
    Verdict.CONFIRMED: "#1b7837",
    Verdict.UNDECIDED: "#f0f0f0",
    Verdict.CLEARED: "#92c5de",
    Verdict.RULED_OUT: "#c2a5cf",
    style.NO_RECORD: "#969696",
}
_KINDS = list(_COLOURS)


def matrices(history: History) -> Chart:
    ids, agents, moments = (
        history.setup.mission.subjects,
        history.agents,
        history.snapshots(5)[-4:],
    )
    width = max(style.COLUMN_INCHES, len(moments) * style.PAGE_INCHES / 4)
    figure, grid = style.panels(
        len(moments), 4, min(3, 1.65 * len(agents) / len(ids)) + 0.2, width, sharey=True
    )
    size, colours = 9 if len(ids) <= 8 else 6, ListedColormap(list(_COLOURS.values()))
    for axes, moment in zip(grid, moments, strict=True):
        kinds = [[_KINDS.index(_held(moment, a, n)) for n in range(len(ids))] for a in agents]
        places = range(len(ids)), range(len(agents))
        axes.pcolormesh(
            *places, kinds, cmap=colours, vmin=0, vmax=len(_KINDS) - 1, ec="white", lw=0.6
        )
        axes.set_xticks(
            places[0],
            subject_names(history),
            size=size,
            rotation=90 * bool(history.setup.spec.problem),
        )
        axes.set_yticks(places[1], map(str, agents), size=size)
        axes.set(title=f"step {moment.step}", xlabel="subject", ylim=(len(agents) - 0.5, -0.5))
        axes.spines[:].set_visible(False)
        axes.tick_params(length=0)
    grid[0].set_ylabel("agent")
    style.legend(
        figure, _keys(history, gaps=any(len(moment.agents) < len(agents) for moment in moments))
    )
    starred = "the true hypothesis" if history.setup.spec.problem else "those really compromised"
    truth = f"A star marks {starred}." if history.has_truth else "The truth is unknown."
    return Chart(
        "verdicts",
        _question(history),
        f"Each {history.kind}'s verdict on each subject. {truth}",
        figure,
        ["step", "agent", "subject", "verdict"],
        [
            (moment.step, agent, subject, verdict.value)
            for moment in moments
            for agent, standing in moment.agents.items()
            for subject, verdict in zip(ids, standing.verdicts, strict=True)
        ],
    )


def timeline(history: History) -> Chart:
    ids, agents = history.setup.mission.subjects, history.agents
    columns = len(ids) if len(ids) <= 6 else 4
    figure, grid = style.panels(len(ids), columns, 0.45 + 0.11 * len(agents), sharey=True)
    moments, rows = sorted(history.moments + history.turns, key=lambda moment: moment.step), []
    for place, (axes, name) in enumerate(zip(grid, subject_names(history), strict=True)):
        for row, agent in enumerate(agents):
            spells = list(_spells(moments, agent, place))
            bars = [(first, end - first) for first, end, _ in spells]
            axes.broken_barh(bars, (row - 0.42, 0.84), fc=[_COLOURS[v] for *_, v in spells])
            rows += [(agent, ids[place], first, end - 1, str(v)) for first, end, v in spells]
        axes.set_yticks(range(len(agents)), map(str, agents), size=8)
        axes.set(title=f"on {name}", xlim=(0, history.horizon), ylim=(len(agents) - 0.5, -0.5))
        axes.xaxis.set_major_locator(MaxNLocator(3, integer=True))
        axes.spines["left"].set_visible(False)
        axes.tick_params(axis="y", length=0)
    for axes in grid[::columns]:
        axes.set_ylabel("agent")
    for axes in grid[-columns:]:
        axes.set_xlabel("step")
    style.legend(figure, _keys(history, gaps=any(row[-1] == style.NO_RECORD for row in rows)))
    return Chart(
        "verdict-timeline",
        f"{_question(history)}, over time",
        "The same matrix, with time along each cell: a panel for each subject, and a row for each "
        f"{history.kind}. A verdict can be withdrawn.",
        figure,
        ["agent", "subject", "from_step", "to_step", "verdict"],
        rows,
    )


def _spells(moments: list[StepSample], agent: int, place: int) -> Iterator[tuple[int, int, str]]:
    """Each verdict in turn, with the step at which it begins and that at which the next does."""
    before = [StepSample(0, 0.0, {})] if moments[0].step else []
    groups = itertools.groupby(before + moments, lambda moment: _held(moment, agent, place))
    starts = [(next(group).step, verdict) for verdict, group in groups]
    ends = [*(step for step, _ in starts[1:]), moments[-1].step + 1]
    return ((first, end, verdict) for (first, verdict), end in zip(starts, ends, strict=True))


def _held(moment: StepSample, agent: int, place: int) -> str:
    return moment.agents[agent].verdicts[place] if agent in moment.agents else style.NO_RECORD


def subject_names(history: History) -> list[str]:
    setup, truth = history.setup, history.setup.truth_at(history.setup.spec.steps)
    names = setup.spec.problem.hypotheses if setup.spec.problem else map(str, setup.mission.ids)
    pairs = zip(setup.mission.subjects, names, strict=True)
    return [style.label(name, 16) + "*" * (subject in truth) for subject, name in pairs]


def _question(history: History) -> str:
    return "Who concludes what" if history.setup.spec.problem else "Who accuses whom"


def _keys(history: History, *, gaps: bool) -> list[Patch]:
    upheld, dismissed, undecided = history.setup.mission.hypotheses.labels
    can_dismiss = history.setup.spec.inference.hypotheses != "open"
    kinds = [upheld, undecided, *[dismissed] * can_dismiss, *[style.NO_RECORD] * gaps]
    return [Patch(fc=_COLOURS[k], ec="0.7", lw=0.4, label=k.replace("_", " ")) for k in kinds]


# MERGED:
# Figures of a team that is too large for a panel or a curve for each agent.

_MOST_MAPS = 4


def crowd_map(setup: RunSetup) -> Chart:
    vehicles, compromised = setup.mission.vehicles, setup.compromised_at(setup.spec.steps)
    figure, (axes,) = style.panels(1, 1, 0.2 + 4.2 * tallness(setup.spec), 5)
    draw_grid(axes, setup.spec)
    keys = []
    for name, is_bad, colour, width in (
        ("route", 0, style.BLUE, 0.5),
        ("compromised", 1, style.RED, 1.4),
    ):
        if routes := [v.corners for j, v in vehicles.items() if (j in compromised) == is_bad]:
            axes.add_collection(
                LineCollection(routes, colors=colour, lw=width, alpha=0.5 + is_bad / 2)
            )
            keys.append(Line2D([], [], color=colour, lw=width, label=name))
    axes.set(xlabel="x", ylabel="y")
    style.legend(figure, keys)
    return Chart(
        "map",
        "The team's routes",
        "Each agent's planned route.",
        figure,
        ["agent", "x", "y"],
        [(agent, *cell) for agent, v in vehicles.items() for cell in v.corners],
    )


def verdicts_reached(history: History) -> Chart:
    upheld, dismissed, _ = history.setup.mission.hypotheses.labels
    totals = {
        name.replace("_", " "): np.nansum(history.series(field), axis=1)
        for name, field in ((upheld, "upheld"), (dismissed, "dismissed"))
    }
    figure, grid = style.panels(2, 2, 1.9)
    for n, (axes, (name, total)) in enumerate(zip(grid, totals.items(), strict=True)):
        axes.plot(history.steps, total / len(history.agents), color=(style.RED, style.BLUE)[n])
        axes.set(title=name, ylabel=f"subjects, for each {history.kind}")
        axes.set_ylim(bottom=0)
        style.over_steps(axes, history.horizon)
    return Chart(
        "verdicts-reached",
        "Verdicts over time",
        f"How many subjects stand {' and '.join(totals)}, as a mean over the {history.kind}s.",
        figure,
        ["step", *(name.replace(" ", "_") for name in totals)],
        [
            (step, *map(int, row))
            for step, *row in zip(history.steps, *totals.values(), strict=True)
        ],
    )


def spreading(history: History) -> Chart | None:
    """None if nobody stands accused, or there is no grid."""
    setup, mission = history.setup, history.setup.mission
    accusers = history.upheld_since()
    if not (accusers and setup.spec.world):
        return None
    shown = sorted(accusers, key=lambda subject: -len(accusers[subject]))[:_MOST_MAPS]
    homes = {agent: np.mean(v.corners, axis=0) for agent, v in mission.vehicles.items()}
    last = max(step for subject in shown for step in accusers[subject].values())
    figure, grid = style.panels(
        len(shown), 2, 0.4 + 2.7 * tallness(setup.spec), sharex=True, sharey=True
    )
    size = max(3.0, 2000 / len(homes))
    for axes, subject in zip(grid, shown, strict=True):
        draw_grid(axes, setup.spec)
        xs, ys = np.array(list(homes.values())).T
        axes.scatter(xs, ys, s=size, fc="none", ec="0.7", lw=0.4)
        xs, ys = np.array([homes[agent] for agent in accusers[subject]]).T
        steps = list(accusers[subject].values())
        dots = axes.scatter(xs, ys, s=size, c=steps, vmin=0, vmax=last, lw=0)
        if not setup.spec.problem:
            axes.plot(*homes[subject], "X", mfc=style.RED, mec="white", ms=9)
        axes.set_title(style.label(mission.problem.subjects[subject]))
    verdict = mission.hypotheses.labels.positive
    figure.colorbar(dots, ax=grid, label=f"{verdict} from step", shrink=0.7)
    return Chart(
        "spreading",
        "How a verdict spreads",
        f"Each dot is an agent, at the middle of its route. Its colour is the step from which it "
        f"has {verdict} the subject; an empty one has not, or is not counted. The panels are the "
        f"{len(shown)} most {verdict} of {len(accusers)}.",
        figure,
        ["subject", "agent", "since_step"],
        [(subject, *pair) for subject, since in accusers.items() for pair in since.items()],
    )
