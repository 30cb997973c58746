"""The figure of what a sensor makes of a vehicle."""

import itertools

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from agentd.basics.cells import Box, Cell
from agentd.inference.beliefs import bayes
from agentd.inference.hypotheses import GOOD
from radio_emulator.recording.flight import Flight
from radio_emulator.scenario import Scenario
from skyjury.planning.patrol import strayed
from skyjury.report import style
from skyjury.report.content import Chart
from skyjury.report.grid import whole_ticks

_WIDEST_VIEW = 6  # cells to each side of the observer


def sensor(scenario: Scenario | Flight) -> Chart:
    mission, (width, height) = scenario.mission, scenario.grid_size
    agent = next(iter(scenario.good_agents or mission.ids))
    model, observer = mission.vehicles[agent].sensor, (width // 2, height // 2)
    step = min(model.range, 2)
    planned, suspect = (
        strayed(observer, offset, scenario.grid_size) for offset in ((step, step), (-1, step // 2))
    )
    view = model.window(observer).overlap(Box.spanning(observer, observer, _WIDEST_VIEW))
    cells = [(x, y) for y, x in itertools.product(view.ys, view.xs)]
    logs = np.array(
        [[model.log_likelihood(observer, cell, q) for q in (suspect, planned)] for cell in cells]
    )
    posterior, _ = bayes(np.tile(mission.prior_statuses[0], (len(cells), 1)), logs)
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
