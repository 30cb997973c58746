"""The map of a team's tracks is in metres, so it needs neither a grid nor any mission."""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from agentd.common.geometry import Position
from radio_emulator.run.formats import Record
from radio_emulator.run.score import RunSetup
from skyjury.report import style
from skyjury.report.page import Chart
from skyjury.terminal.text import is_large

_MAX_POINTS = 20_000
_CLAIM_DASHES = (0, (2, 1.2))


class TrackPoint(NamedTuple):
    """Where a vehicle was at one step, and where it claimed to be. Either may be unknown."""

    step: int
    position: Position | None
    claimed: Position | None


class Tracks:
    """The track of each vehicle that makes claims. Of a long run, it keeps evenly spaced steps."""

    def __init__(self, setup: RunSetup) -> None:
        self._claimants = setup.mission.claimants
        self._every = math.ceil(setup.spec.steps * len(self._claimants) / _MAX_POINTS)
        self.points: dict[int, list[TrackPoint]] = defaultdict(list)

    def add(self, record: Record) -> None:
        agent = record.agent
        if agent in self._claimants and (record.position_metres or agent in self.points):
            points = self.points[agent]
            if not points or record.step >= points[-1].step + self._every:
                claimed = record.claimed_metres or None
                points.append(TrackPoint(record.step, record.position_metres or None, claimed))


def track_chart(setup: RunSetup, tracks: Tracks) -> Chart:
    mission = setup.mission
    by_agent = dict(sorted(tracks.points.items()))
    compromised = setup.compromised_at(setup.spec.steps)
    # A recorded track is itself what was claimed.
    lying = [
        agent
        for agent, points in by_agent.items()
        if agent in compromised and any(_is_false(point) for point in points)
    ]

    def draw() -> Figure:
        figure, (axes,) = style.panels(1, 1, 3.6, 5)
        for agent, points in by_agent.items():
            if is_large(mission):
                colour, width = (style.RED, 1.4) if agent in compromised else (style.BLUE, 0.3)
            else:
                colour, width = style.colour(mission.index[agent]), 1.0
                start = _xy(points[0].position)
                style.badge(axes, start, agent, colour, is_compromised=agent in compromised)
            axes.plot(*np.array([_xy(p.position) for p in points]).T, color=colour, lw=width)
            if agent in lying:
                claims = np.array([_xy(point.claimed) for point in points])
                axes.plot(*claims.T, color=colour, lw=width, linestyle=_CLAIM_DASHES)
        axes.set(xlabel="metres east", ylabel="metres north")
        axes.set_aspect("equal", adjustable="datalim")
        axes.spines[:].set_visible(True)
        if lying:
            handles = [
                Line2D([], [], color="0.3", lw=1, label="track"),
                Line2D([], [], color="0.3", lw=1, linestyle=_CLAIM_DASHES, label="false claims"),
            ]
            style.legend(figure, handles)
        return figure

    if setup.provenance or (setup.scenario and setup.scenario.truth.recording):
        caption = "Where each vehicle's own log puts it, which may be false."
    else:
        caption = "Where each vehicle really was."
    if not is_large(mission):
        caption += " Its id is where it starts."
    if compromised:
        mark = "A red track" if is_large(mission) else "A square badge"
        caption += f" {mark} marks a compromised{' or spoofed' if setup.spoofed else ''} agent."
    return Chart(
        "tracks",
        "The vehicles' tracks",
        caption,
        draw,
        ["agent", "step", "x_metres", "y_metres", "claimed_x_metres", "claimed_y_metres"],
        [
            (agent, step, *position[:2], *(claimed[:2] if claimed else (None, None)))
            for agent, points in by_agent.items()
            for step, position, claimed in points
            if position
        ],
    )


def _is_false(point: TrackPoint) -> bool:
    return bool(point.position and point.claimed and point.position.rounded() != point.claimed)


def _xy(position: Position | None) -> tuple[float, float]:
    """A position that is not known breaks the line."""
    return (position.x, position.y) if position else (math.nan, math.nan)
