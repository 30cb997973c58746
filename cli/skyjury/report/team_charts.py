"""Figures of a team that is too large for a panel or a curve for each agent."""

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D

from radio_emulator.recording.flight import Flight
from radio_emulator.scenario import Scenario
from skyjury.report import style
from skyjury.report.content import Chart
from skyjury.report.grid import draw_grid, tallness
from skyjury.report.history import History

_MOST_MAPS = 4


def crowd_map(scenario: Scenario | Flight) -> Chart:
    vehicles, compromised = scenario.mission.vehicles, scenario.compromised_at(scenario.steps)
    figure, (axes,) = style.panels(1, 1, 0.2 + 4.2 * tallness(scenario), 5)
    draw_grid(axes, scenario)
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
    upheld, dismissed, _ = history.scenario.mission.hypotheses.wording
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
    scenario, mission = history.scenario, history.scenario.mission
    accusers = history.upheld_since()
    if not (accusers and scenario.world):
        return None
    shown = sorted(accusers, key=lambda subject: -len(accusers[subject]))[:_MOST_MAPS]
    homes = {agent: np.mean(v.corners, axis=0) for agent, v in mission.vehicles.items()}
    last = max(step for subject in shown for step in accusers[subject].values())
    figure, grid = style.panels(
        len(shown), 2, 0.4 + 2.7 * tallness(scenario), sharex=True, sharey=True
    )
    size = max(3.0, 2000 / len(homes))
    for axes, subject in zip(grid, shown, strict=True):
        draw_grid(axes, scenario)
        xs, ys = np.array(list(homes.values())).T
        axes.scatter(xs, ys, s=size, fc="none", ec="0.7", lw=0.4)
        xs, ys = np.array([homes[agent] for agent in accusers[subject]]).T
        steps = list(accusers[subject].values())
        dots = axes.scatter(xs, ys, s=size, c=steps, vmin=0, vmax=last, lw=0)
        if not scenario.problem:
            axes.plot(*homes[subject], "X", mfc=style.RED, mec="white", ms=9)
        axes.set_title(style.label(mission.problem.subjects[subject]))
    verdict = mission.hypotheses.wording.upheld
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
