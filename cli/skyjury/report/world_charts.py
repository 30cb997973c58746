"""Figures of where a small team flies."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PatchCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Circle, Patch, Rectangle

from agentd.mission.plugins import has_its_sensor
from agentd.mission.vehicle import Vehicle
from radio_emulator.recording.flight import Flight
from radio_emulator.scenario import Scenario
from skyjury.report import style
from skyjury.report.content import Chart
from skyjury.report.grid import draw_grid, tallness
from skyjury.report.history import History
from skyjury.report.problem_charts import draw_regions
from skyjury.report.sensor_chart import sensor

_SUSPECT_DASHES = (0, (2, 1.2))
_FLOWN = "#d0d0d0"


def world_charts(scenario: Scenario | Flight) -> Iterator[Chart]:
    """Of a small team."""
    if scenario.world:
        yield team_map(scenario)
    if scenario.inference.hypotheses in ("joint", "factored"):
        yield routes(scenario)
        if has_its_sensor(scenario):
            yield sensor(scenario)


def team_map(scenario: Scenario | Flight) -> Chart:
    vehicles, compromised = scenario.mission.vehicles, scenario.compromised_at(scenario.steps)
    figure, (axes,) = style.panels(1, 1, 0.2 + 2.9 * tallness(scenario), style.COLUMN_INCHES)
    shown = next(iter(scenario.good_agents or vehicles))
    draw_grid(axes, scenario)
    _ranges(axes, vehicles[shown], scenario)
    if scenario.problem:
        draw_regions(axes, scenario.problem)
    for n, (agent, vehicle) in enumerate(vehicles.items()):
        # Side by side, or routes that share a row would hide each other.
        shift = 0.6 * ((n + 0.5) / len(vehicles) - 0.5)
        axes.plot(*(np.array(vehicle.corners) + shift).T, color=style.colour(n), lw=1.1)
        shape = "square" if agent in compromised else "circle"
        badge = {"boxstyle": f"{shape},pad=0.2", "fc": "white", "ec": style.colour(n), "lw": 1.3}
        x, y = vehicle.planned.at(0)
        axes.text(x, y, str(agent), ha="center", va="center", size=8, bbox=badge, zorder=5)
    axes.set(xlabel="x", ylabel="y")
    if keys := _range_keys(f"agent {shown}'s ", scenario):
        style.legend(figure, list(keys.values()), columns=2)
    known = isinstance(scenario, Scenario) or scenario.has_truth
    badges = " A square badge marks a compromised agent." if known else ""
    return Chart(
        "map",
        "The team's routes",
        f"Each agent's planned route, with its id where it starts.{badges}"
        + " Dark rectangles are obstacles." * bool(scenario.mission.spec.obstacles)
        + f" The ranges are agent {shown}'s at step 0." * bool(keys),
        figure,
        ["agent", "compromised", "sensor_range", "radio_range", "x", "y"],
        [
            (agent, agent in compromised if known else None, v.sensor.range, v.radio_range, *cell)
            for agent, v in vehicles.items()
            for cell in v.corners
        ],
    )


def routes(scenario: Scenario | Flight) -> Chart:
    vehicles = scenario.mission.vehicles
    figure, grid, keys = _two_routes_each(scenario)
    for axes, vehicle in zip(grid, vehicles.values(), strict=True):
        _ranges(axes, vehicle, scenario)
    style.legend(figure, [*keys, *_range_keys("", scenario).values()], columns=4)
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
    scenario, side = history.scenario, history.tile
    figure, grid, keys = _two_routes_each(scenario)
    for axes, agent in zip(grid, scenario.mission.ids, strict=True):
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
        if isinstance(scenario, Flight)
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


def _two_routes_each(scenario: Scenario | Flight) -> tuple[Figure, list[Axes], list[Line2D]]:
    """A panel for each agent, and the keys to its routes."""
    vehicles = scenario.mission.vehicles
    has_suspects = scenario.inference.hypotheses in ("joint", "factored")
    columns = len(vehicles) if len(vehicles) <= 6 else 4
    side = min(2.2, style.PAGE_INCHES / columns)
    figure, grid = style.panels(
        len(vehicles),
        columns,
        0.35 + (side - 0.3) * tallness(scenario),
        max(4.5, side * columns),
        sharex=True,
        sharey=True,
    )
    for n, (axes, (agent, vehicle)) in enumerate(zip(grid, vehicles.items(), strict=True)):
        draw_grid(axes, scenario)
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


def _ranges(axes: Axes, vehicle: Vehicle, scenario: Scenario | Flight) -> None:
    x, y = vehicle.planned.at(0)
    grid_side = max(map(len, vehicle.sensor.grid))
    reaches = {"sensor": vehicle.sensor.range, "radio": min(vehicle.radio_range, grid_side)}
    for name, key in _range_keys("", scenario).items():
        reach = reaches[name]
        shape: Patch = (
            Circle((x, y), min(vehicle.radio.cells, 2 * grid_side))
            if name == "radio" and vehicle.radio.is_round
            else Rectangle((x - reach - 0.5, y - reach - 0.5), 2 * reach + 1, 2 * reach + 1)
        )
        shape.update_from(key)
        shape.set(transform=axes.transData, zorder=0.5)
        axes.add_patch(shape)


def _range_keys(whose: str, scenario: Scenario | Flight) -> dict[str, Patch]:
    keys = {}
    if scenario.sensor:
        keys["sensor"] = Patch(facecolor="#00000014", linewidth=0, label=f"{whose}sensor")
    if scenario.radio.goes_by_distance:
        keys["radio"] = Patch(facecolor="none", edgecolor="0.55", lw=0.7, label=f"{whose}radio")
    return keys
