"""A user's own problem, as it was given: its likelihood tables, regions and schedule of links."""

from matplotlib.axes import Axes
from matplotlib.patches import Rectangle

from agentd.mission.model import Mission
from agentd.mission.problems.spec import ProblemSpec
from agentd.mission.radio.schedule import Schedule
from skyjury.output.tables import Table
from skyjury.output.words import name_agents
from skyjury.report import style
from skyjury.report.content import Chart

_MOST_ROWS, _MOST_PHASES, _MOST_TICKS = 200, 8, 16


def likelihood_table(problem: ProblemSpec) -> Table:
    rows: list[list[object]] = [
        [
            "all" if table.agents is None else name_agents(table.agents),
            table.region or "anywhere",
            hypothesis,
            ", ".join(f"{word} {p:g}" for word, p in zip(table.observations, row, strict=True)),
        ]
        for table in problem.likelihoods
        for hypothesis, row in [*table.given.items(), ("any other", table.otherwise)]
        if row
    ]
    cut = f" These are the first {_MOST_ROWS} of {len(rows):,} rows." * (len(rows) > _MOST_ROWS)
    return Table(
        "Likelihoods",
        ["for", "in", "under the hypothesis", "observations, and their chances"],
        rows[:_MOST_ROWS],
        f"An agent observes by the first table that is for it and for where it is.{cut}",
    )


def draw_regions(axes: Axes, problem: ProblemSpec) -> None:
    for region in problem.regions:
        boxes = [*filter(None, [region.corners]), *((cell, cell) for cell in region.cells or ())]
        for a, b in boxes:
            x, y, size = (
                min(a[0], b[0]),
                min(a[1], b[1]),
                (abs(a[0] - b[0]) + 1, abs(a[1] - b[1]) + 1),
            )
            axes.add_patch(Rectangle((x - 0.5, y - 0.5), *size, fc="#00000014", ec="0.6", lw=0.5))
        x, y = map(sum, zip(*boxes[0], strict=True))
        axes.text(
            x / 2,
            y / 2,
            style.label(region.name, 12),
            ha="center",
            va="center",
            size=7,
            color="0.3",
        )


def links(mission: Mission, schedule: Schedule) -> Chart:
    ids, phases = mission.ids, mission.spec.radio.schedule or ()
    rows = [(n, k, i) for n in schedule.phases for k in ids for i in schedule.listeners(k, n)]
    shown = min(len(phases), _MOST_PHASES)
    width = max(style.COLUMN_INCHES, min(shown, 4) * style.PAGE_INCHES / 4)
    figure, grid = style.panels(shown, 4, 1.8, width, sharey=True)
    first = 1
    for n, (axes, phase) in enumerate(zip(grid, phases, strict=False)):
        heard = [[0] * len(ids) for _ in ids]
        for _, sender, listener in (row for row in rows if row[0] == n):
            heard[mission.index[listener]][mission.index[sender]] = 1
        axes.imshow(heard, cmap="Blues", vmin=0, vmax=1.4, interpolation="none")
        places = range(0, len(ids), 1 + (len(ids) - 1) // _MOST_TICKS)
        for set_ticks in axes.set_xticks, axes.set_yticks:
            set_ticks(places, [str(ids[place]) for place in places], size=6.5)
        last = first + phase.steps - 1
        axes.set(
            xlabel="sender", title=f"steps {first} to {last}" if last > first else f"step {first}"
        )
        axes.spines[:].set_visible(True)
        first = last + 1
    grid[0].set_ylabel("listener")
    return Chart(
        "links",
        "Who hears whom",
        f"The first {shown} of the schedule's {len(phases)} phases, which repeat for ever.",
        figure,
        ["phase", "sender", "listener"],
        rows,
    )
