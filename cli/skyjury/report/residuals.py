"""A trace's claims and timed readings are played back to the core's checks, for their residuals.

These checks are given every claim, so they find what each agent would if its radio lost nothing.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import StrMethodFormatter

from agentd.agent.residual_check import (
    ClaimHistory,
    Residual,
    ResidualCheck,
    block_of,
    median_residual,
)
from agentd.mission.model import Mission
from agentd.protocol.messages import Claim
from radio_emulator.run.formats import Record
from radio_emulator.run.score import RunSetup
from skyjury.report import style
from skyjury.report.page import Chart

_MAX_DOTS = 20_000


class Block(NamedTuple):
    """The median residual of one block of an observer's readings."""

    observer: int
    seconds: float
    metres: float
    tolerance_metres: float


class Residuals:
    """The blocks of a small team's run. Of a long run, it keeps a sample that is even in time."""

    def __init__(self, mission: Mission) -> None:
        self._mission = mission
        self._own_claims = {i: ClaimHistory(mission, i, i) for i in mission.relative_sensors}
        self._checks = {
            (observer, subject): ResidualCheck(mission, observer, subject, own_claims)
            for observer, own_claims in self._own_claims.items()
            for subject in sorted(mission.claimants - {observer})
        }
        duration = mission.spec.steps * mission.spec.step_seconds
        self._sample_seconds = duration * max(1, len(self._checks)) / _MAX_DOTS
        self._latest_sample: dict[tuple[int, int], int] = {}
        self.blocks: dict[int, list[Block]] = defaultdict(list)
        """They are by subject."""
        self.is_sampled = False

    def add(self, records: list[Record]) -> None:
        """Take the records of one step."""
        mission = self._mission
        claims = {
            each.agent: Claim(each.step, each.claimed_metres, each.claimed_fraction or 0.0)
            for each in records
            if each.claimed_metres
        }
        for observer in claims.keys() & self._own_claims.keys():
            self._own_claims[observer].add(claims[observer])
        for record in records:
            for reading in record.timed_readings or ():
                # A traitor's flight log may hold anything.
                if not mission.timed_reading_error(record.agent, reading.subject, reading.values):
                    self._checks[record.agent, reading.subject].add_reading(reading)
        for (observer, subject), check in self._checks.items():
            if subject in claims:
                check.add_claim(claims[subject])
            self._keep(observer, subject, check.close_step(records[0].step))

    def _keep(self, observer: int, subject: int, residuals: list[Residual]) -> None:
        sensor = self._mission.sensor_specs[observer]
        block_seconds = sensor.effective_block_seconds(self._mission.spec.step_seconds)
        for n, block in itertools.groupby(residuals, lambda r: block_of(r.seconds, block_seconds)):
            sample = math.floor(n * block_seconds / self._sample_seconds)
            if self._latest_sample.get((observer, subject)) == sample:
                self.is_sampled = True
                continue
            self._latest_sample[observer, subject] = sample
            median = median_residual(block, sensor)
            tolerance = sensor.tolerance_at(median.distance_metres)
            self.blocks[subject].append(Block(observer, median.seconds, median.metres, tolerance))


def residual_chart(setup: RunSetup, residuals: Residuals, suspect_from: Mapping[int, int]) -> Chart:
    """`suspect_from` has the step at which each agent first suspected its own position."""
    mission, spec = setup.mission, setup.spec
    by_subject = dict(sorted(residuals.blocks.items()))
    everything = [block for blocks in by_subject.values() for block in blocks]
    tolerances = {block.tolerance_metres for block in everything}
    # Where the tolerance varies, only a residual's ratio to it can be drawn against one line.
    line = tolerances.pop() if len(tolerances) == 1 else None
    unit = "m" if line else "tolerances"
    limit = line or 1.0
    compromised = setup.compromised_at(spec.steps)

    def draw_blocks(axes: Axes, blocks: list[Block]) -> None:
        for observer in mission.ids:
            if own := [block for block in blocks if block.observer == observer]:
                heights = [limit * block.metres / block.tolerance_metres for block in own]
                colour = style.colour(mission.index[observer])
                axes.plot([block.seconds for block in own], heights, ".", ms=2.5, mew=0, c=colour)

    def draw() -> Figure:
        columns = 3 if len(by_subject) <= 6 or len(by_subject) == 9 else 4
        figure, grid = style.panels(
            len(by_subject), columns, 1.5, ylabel=f"residual, in {unit}", sharey=True
        )
        marks = {}
        for axes, (subject, blocks) in zip(grid, by_subject.items(), strict=True):
            draw_blocks(axes, blocks)
            marks["tolerance"] = axes.axhline(limit, color="black", lw=0.8, label="tolerance")
            if subject in suspect_from:
                seconds, label = suspect_from[subject] * spec.step_seconds, "suspects own position"
                marks["suspect"] = axes.axvline(seconds, color="0.3", lw=0.8, ls=":", label=label)
            axes.set(
                title=f"of {subject}{'*' if subject in compromised else ''}",
                xlabel="seconds",
                xlim=(0, spec.steps * spec.step_seconds),
            )
        highest = max(limit * block.metres / block.tolerance_metres for block in everything)
        if highest > 5 * limit:  # A large lie would flatten all the rest.
            grid[0].set_yscale("symlog", linthresh=limit)
            ticks = (limit * 10**n for n in range(1 + math.ceil(math.log10(highest / limit))))
            grid[0].set_yticks([0, *ticks])
            grid[0].yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
            highest = grid[0].get_yticks()[-1]
        grid[0].set_ylim(-0.05 * limit, 1.2 * max(limit, highest))
        handles = [
            Line2D([], [], ls="", marker=".", c=style.colour(mission.index[i]), label=f"by {i}")
            for i in sorted({block.observer for block in everything})
        ]
        style.legend(figure, [*handles, *marks.values()], columns=5)
        return figure

    caption = (
        "A panel for each subject. A dot is the median residual of one block of a peer's readings, "
        "had the radio lost no claim. A vehicle whose own position is wrong is over the tolerance "
        "in its own panel, and so are its readings in all the others."
    )
    if residuals.is_sampled:
        caption += " The run is long, so the blocks are a sample."
    return Chart(
        "residuals",
        "Claims against readings",
        caption,
        draw,
        ["subject", *Block._fields],
        [(subject, *block) for subject, blocks in by_subject.items() for block in blocks],
    )
