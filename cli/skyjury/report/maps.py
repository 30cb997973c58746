"""Figures of where a small team flies."""

import itertools
from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PatchCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Circle, Patch, Rectangle
from matplotlib.ticker import MaxNLocator

from agentd.common.geometry import Box, Cell
from agentd.inference.beliefs import bayes
from agentd.inference.hypotheses import GOOD
from agentd.mission.model import Mission
from agentd.mission.plugins import has_its_sensor
from agentd.mission.radio import Schedule
from agentd.mission.spec import MissionSpec, ProblemSpec
from agentd.mission.vehicle import Vehicle
from radio_emulator.run.score import RunSetup
from skyjury.planning.search import strayed
from skyjury.report import page as style
from skyjury.report.history import History
from skyjury.report.page import Chart
from skyjury.terminal.tables import Table
from skyjury.terminal.text import name_agents

# MERGED:
# The grid under a map.

_MOST_RULED_CELLS = 40


def draw_grid(axes: Axes, spec: MissionSpec) -> None:
    width, height = spec.grid_size
    axes.set(xlim=(-0.5, width - 0.5), ylim=(-0.5, height - 0.5))
    axes.set_box_aspect(tallness(spec))
    axes.spines[:].set_visible(True)
    whole_ticks(axes)
    for obstacle in spec.obstacles:
        xs, ys = Box.spanning(*obstacle.corners)
        axes.add_patch(Rectangle((xs[0] - 0.5, ys[0] - 0.5), len(xs), len(ys), fc="0.45", zorder=1))
    if max(width, height) <= _MOST_RULED_CELLS:
        axes.vlines(np.arange(width) - 0.5, -0.5, height, color="0.9", lw=0.4, zorder=0)
        axes.hlines(np.arange(height) - 0.5, -0.5, width, color="0.9", lw=0.4, zorder=0)


def tallness(spec: MissionSpec) -> float:
    """Cells are square, unless that would make the map a sliver."""
    width, height = spec.grid_size
    return min(max(height / width, 1 / 5), 2)


def whole_ticks(axes: Axes) -> None:
    for axis in axes.xaxis, axes.yaxis:
        axis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5], min_n_ticks=1))


# MERGED:
# A user's own problem, as it was given: its likelihood tables, regions and schedule of links.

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


# MERGED:
# The figure of what a sensor makes of a vehicle.

_WIDEST_VIEW = 6  # cells to each side of the observer


def sensor(setup: RunSetup) -> Chart:
    mission, (width, height) = setup.mission, setup.spec.grid_size
    agent = next(iter(setup.good_agents or mission.ids))
    model, observer = mission.vehicles[agent].sensor, (width // 2, height // 2)
    step = min(model.range, 2)
    planned, suspect = (
        strayed(observer, offset, setup.spec.grid_size)
        for offset in ((step, step), (-1, step // 2))
    )
    view = model.window(observer).intersection(Box.spanning(observer, observer, _WIDEST_VIEW))
    cells = [(x, y) for y, x in itertools.product(view.ys, view.xs)]
    logs = np.array(
        [[model.log_likelihood(observer, cell, q) for q in (suspect, planned)] for cell in cells]
    )
    posterior, _ = bayes(np.tile(mission.prior_marginals[0], (len(cells), 1)), logs)
    if_bad, if_good, belief = np.exp([*logs.T, posterior[:, GOOD]])
    top = max(if_bad.max(), if_good.max()) or 1.0
    figure, grid = style.panels(3, 3, 2.35, sharey=True)
    maps = [
        ("(a) the reading, if good", if_good, "Oranges", top, "likelihood"),
        ("(b) the reading, if compromised", if_bad, "Oranges", top, "likelihood"),
        ("(c) belief after that reading", belief, "RdBu", 1.0, "chance that it is good"),
    ]
    for axes, (title, values, colours, highest, meaning) in zip(grid, maps, strict=True):
        edges = [np.arange(axis.start, axis.stop + 1) - 0.5 for axis in view]
        shaped = values.reshape(len(view.ys), -1)
        mesh = axes.pcolormesh(*edges, shaped, cmap=colours, vmin=0, vmax=highest, ec="w", lw=0.4)
        figure.colorbar(mesh, location="bottom", label=meaning, shrink=0.75)
        keys = _marks(axes, observer, planned, suspect)
        axes.set(title=title, aspect="equal")
        whole_ticks(axes)
    style.legend(figure, keys)
    return Chart(
        "sensor",
        "The sensor and its likelihoods",
        f"Agent {agent}'s sensor (range {model.range}, sigma {model.sigma:g}) in the middle of the "
        "grid, and an example subject. (a, b) The chance of a reading at each cell, under each "
        "hypothesis. (c) What one such reading makes of the prior.",
        figure,
        ["x", "y", "likelihood_if_good", "likelihood_if_compromised", "belief_good"],
        [(*c, *values) for c, *values in zip(cells, if_good, if_bad, belief, strict=True)],
    )


def _marks(axes: Axes, observer: Cell, planned: Cell, suspect: Cell) -> list[Line2D]:
    marks = (observer, "^", "observer"), (planned, "o", "if good"), (suspect, "X", "if compromised")
    return [
        axes.plot(*cell, marker, mfc="white", mec="black", mew=0.8, ms=6, label=name)[0]
        for cell, marker, name in marks
    ]


# MERGED:
# Figures of where a small team flies.

_SUSPECT_DASHES = (0, (2, 1.2))
_FLOWN = "#d0d0d0"


def world_charts(setup: RunSetup) -> Iterator[Chart]:
    """Of a small team."""
    if setup.spec.world:
        yield team_map(setup)
    if setup.spec.inference.hypotheses in ("joint", "factored"):
        yield routes(setup)
        if has_its_sensor(setup.spec):
            yield sensor(setup)


def team_map(setup: RunSetup) -> Chart:
    vehicles, compromised = setup.mission.vehicles, setup.compromised_at(setup.spec.steps)
    figure, (axes,) = style.panels(1, 1, 0.2 + 2.9 * tallness(setup.spec), style.COLUMN_INCHES)
    shown = next(iter(setup.good_agents or vehicles))
    draw_grid(axes, setup.spec)
    _ranges(axes, vehicles[shown], setup.spec)
    if setup.spec.problem:
        draw_regions(axes, setup.spec.problem)
    for n, (agent, vehicle) in enumerate(vehicles.items()):
        # Side by side, or routes that share a row would hide each other.
        shift = 0.6 * ((n + 0.5) / len(vehicles) - 0.5)
        axes.plot(*(np.array(vehicle.corners) + shift).T, color=style.colour(n), lw=1.1)
        shape = "square" if agent in compromised else "circle"
        badge = {"boxstyle": f"{shape},pad=0.2", "fc": "white", "ec": style.colour(n), "lw": 1.3}
        x, y = vehicle.planned.at(0)
        axes.text(x, y, str(agent), ha="center", va="center", size=8, bbox=badge, zorder=5)
    axes.set(xlabel="x", ylabel="y")
    if keys := _range_keys(f"agent {shown}'s ", setup.spec):
        style.legend(figure, list(keys.values()), columns=2)
    known = setup.has_truth
    badges = " A square badge marks a compromised agent." if known else ""
    return Chart(
        "map",
        "The team's routes",
        f"Each agent's planned route, with its id where it starts.{badges}"
        + " Dark rectangles are obstacles." * bool(setup.spec.obstacles)
        + f" The ranges are agent {shown}'s at step 0." * bool(keys),
        figure,
        ["agent", "compromised", "sensor_range", "radio_range", "x", "y"],
        [
            (agent, agent in compromised if known else None, v.sensor.range, v.radio_range, *cell)
            for agent, v in vehicles.items()
            for cell in v.corners
        ],
    )


def routes(setup: RunSetup) -> Chart:
    vehicles = setup.mission.vehicles
    figure, grid, keys = _two_routes_each(setup)
    for axes, vehicle in zip(grid, vehicles.values(), strict=True):
        _ranges(axes, vehicle, setup.spec)
    style.legend(figure, [*keys, *_range_keys("", setup.spec).values()], columns=4)
    return Chart(
        "routes",
        "The two routes of each agent",
        "What each agent flies if it is good, and if it is compromised. Ranges are at step 0.",
        figure,
        ["agent", "route", "x", "y"],
        [
            (agent, name, *cell)
            for agent, vehicle in vehicles.items()
            for name, route in (("planned", vehicle.planned), ("suspect", vehicle.suspect))
            for cell in route.corners
        ],
    )


def flown(history: History) -> Chart:
    setup, side = history.setup, history.tile
    figure, grid, keys = _two_routes_each(setup)
    for axes, agent in zip(grid, setup.mission.ids, strict=True):
        if visits := history.visits.get(agent):
            tiles = [Rectangle((x - 0.5, y - 0.5), side, side) for x, y in visits]
            axes.add_collection(PatchCollection(tiles, fc=_FLOWN, ec=_FLOWN, lw=0.3, zorder=0.5))
        else:
            axes.set_title(f"agent {agent}: {style.NO_RECORD}")
    style.legend(figure, [*keys, Patch(facecolor=_FLOWN, label="flown")], columns=3)
    unit = "cell" if side == 1 else f"square of {side:,} × {side:,} cells"
    return Chart(
        "flown",
        "Where each vehicle flew",
        f"Each {unit} of the grid in which a vehicle's own log puts it, under its plan. A "
        "compromised vehicle's log may lie."
        if setup.provenance
        else f"Each {unit} of the grid in which a vehicle really was, under its plan."
        + " Only the steps that were recorded count." * history.sieve.thins,
        figure,
        ["agent", "x", "y", "steps"],
        [
            (agent, *cell, steps)
            for agent, visits in sorted(history.visits.items())
            for cell, steps in sorted(visits.items())
        ],
    )


def _two_routes_each(setup: RunSetup) -> tuple[Figure, list[Axes], list[Line2D]]:
    """A panel for each agent, and the keys to its routes."""
    vehicles = setup.mission.vehicles
    has_suspects = setup.spec.inference.hypotheses in ("joint", "factored")
    columns = len(vehicles) if len(vehicles) <= 6 else 4
    side = min(2.2, style.PAGE_INCHES / columns)
    figure, grid = style.panels(
        len(vehicles),
        columns,
        0.35 + (side - 0.3) * tallness(setup.spec),
        max(4.5, side * columns),
        sharex=True,
        sharey=True,
    )
    for n, (axes, (agent, vehicle)) in enumerate(zip(grid, vehicles.items(), strict=True)):
        draw_grid(axes, setup.spec)
        axes.plot(*np.array(vehicle.corners).T, color=style.colour(n))
        if has_suspects:
            suspect = np.array(vehicle.suspect.corners) + 0.15
            axes.plot(*suspect.T, color="black", lw=0.8, linestyle=_SUSPECT_DASHES)
        axes.plot(*vehicle.planned.at(0), "o", color=style.colour(n), markersize=4)
        axes.set_title(f"agent {agent}")
    keys = [
        Line2D([], [], color="0.4", marker="o", markersize=4, label="route and start"),
        Line2D([], [], color="black", lw=0.8, linestyle=_SUSPECT_DASHES, label="suspect route"),
    ]
    return figure, grid, keys[: 1 + has_suspects]


def _ranges(axes: Axes, vehicle: Vehicle, spec: MissionSpec) -> None:
    x, y = vehicle.planned.at(0)
    grid_side = max(map(len, vehicle.sensor.grid))
    reaches = {"sensor": vehicle.sensor.range, "radio": min(vehicle.radio_range, grid_side)}
    for name, key in _range_keys("", spec).items():
        reach = reaches[name]
        shape: Patch = (
            Circle((x, y), min(vehicle.radio.cells, 2 * grid_side))
            if name == "radio" and vehicle.radio.is_round
            else Rectangle((x - reach - 0.5, y - reach - 0.5), 2 * reach + 1, 2 * reach + 1)
        )
        shape.update_from(key)
        shape.set(transform=axes.transData, zorder=0.5)
        axes.add_patch(shape)


def _range_keys(whose: str, spec: MissionSpec) -> dict[str, Patch]:
    keys = {}
    if spec.sensor:
        keys["sensor"] = Patch(facecolor="#00000014", linewidth=0, label=f"{whose}sensor")
    if spec.radio.uses_distance:
        keys["radio"] = Patch(facecolor="none", edgecolor="0.55", lw=0.7, label=f"{whose}radio")
    return keys
