"""The grid under a map."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator

from agentd.basics.cells import Box
from radio_emulator.recording.flight import Flight
from radio_emulator.scenario import Scenario

_MOST_RULED_CELLS = 40


def draw_grid(axes: Axes, scenario: Scenario | Flight) -> None:
    width, height = scenario.grid_size
    axes.set(xlim=(-0.5, width - 0.5), ylim=(-0.5, height - 0.5))
    axes.set_box_aspect(tallness(scenario))
    axes.spines[:].set_visible(True)
    whole_ticks(axes)
    for obstacle in scenario.mission.spec.obstacles:
        xs, ys = Box.spanning(*obstacle.corners)
        axes.add_patch(Rectangle((xs[0] - 0.5, ys[0] - 0.5), len(xs), len(ys), fc="0.45", zorder=1))
    if max(width, height) <= _MOST_RULED_CELLS:
        axes.vlines(np.arange(width) - 0.5, -0.5, height, color="0.9", lw=0.4, zorder=0)
        axes.hlines(np.arange(height) - 0.5, -0.5, width, color="0.9", lw=0.4, zorder=0)


def tallness(scenario: Scenario | Flight) -> float:
    """Cells are square, unless that would make the map a sliver."""
    width, height = scenario.grid_size
    return min(max(height / width, 1 / 5), 2)


def whole_ticks(axes: Axes) -> None:
    for axis in axes.xaxis, axes.yaxis:
        axis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5], min_n_ticks=1))
