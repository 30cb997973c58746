"""Figures of who accuses whom."""

import itertools
from collections.abc import Iterator

from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from agentd.inference.verdicts import Verdict
from skyjury.report import style
from skyjury.report.content import Chart
from skyjury.report.history import History, Moment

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
        history.scenario.mission.subjects,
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
            rotation=90 * bool(history.scenario.problem),
        )
        axes.set_yticks(places[1], map(str, agents), size=size)
        axes.set(title=f"step {moment.step}", xlabel="subject", ylim=(len(agents) - 0.5, -0.5))
        axes.spines[:].set_visible(False)
        axes.tick_params(length=0)
    grid[0].set_ylabel("agent")
    style.legend(
        figure, _keys(history, gaps=any(len(moment.agents) < len(agents) for moment in moments))
    )
    starred = "the true hypothesis" if history.scenario.problem else "those really compromised"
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
    ids, agents = history.scenario.mission.subjects, history.agents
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


def _spells(moments: list[Moment], agent: int, place: int) -> Iterator[tuple[int, int, str]]:
    """Each verdict in turn, with the step at which it begins and that at which the next does."""
    before = [Moment(0, 0.0, {})] if moments[0].step else []
    groups = itertools.groupby(before + moments, lambda moment: _held(moment, agent, place))
    starts = [(next(group).step, verdict) for verdict, group in groups]
    ends = [*(step for step, _ in starts[1:]), moments[-1].step + 1]
    return ((first, end, verdict) for (first, verdict), end in zip(starts, ends, strict=True))


def _held(moment: Moment, agent: int, place: int) -> str:
    return moment.agents[agent].verdicts[place] if agent in moment.agents else style.NO_RECORD


def subject_names(history: History) -> list[str]:
    scenario, truth = history.scenario, history.scenario.truth_at(history.scenario.steps)
    names = scenario.problem.hypotheses if scenario.problem else map(str, scenario.mission.ids)
    pairs = zip(scenario.mission.subjects, names, strict=True)
    return [style.label(name, 16) + "*" * (subject in truth) for subject, name in pairs]


def _question(history: History) -> str:
    return "Who concludes what" if history.scenario.problem else "Who accuses whom"


def _keys(history: History, *, gaps: bool) -> list[Patch]:
    upheld, dismissed, undecided = history.scenario.mission.hypotheses.wording
    can_dismiss = history.scenario.inference.hypotheses != "open"
    kinds = [upheld, undecided, *[dismissed] * can_dismiss, *[style.NO_RECORD] * gaps]
    return [Patch(fc=_COLOURS[k], ec="0.7", lw=0.4, label=k.replace("_", " ")) for k in kinds]
