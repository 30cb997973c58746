"""What `check`, `plan` and `generate` do, once their arguments have been parsed."""

import math
import shlex
from collections.abc import Sequence
from pathlib import Path

from agentd.common.console import echo
from agentd.common.defaults import Attack
from agentd.common.errors import InputError
from radio_emulator.scenario import Scenario
from radio_emulator.scenario_file import ScenarioFile, load_scenario
from skyjury.memory import require_for_check
from skyjury.options import find_scenario
from skyjury.planning import check as conditions
from skyjury.planning import check as hindrances
from skyjury.planning import plan as planner
from skyjury.planning.conditions import Outcome
from skyjury.planning.search import lap_cells
from skyjury.terminal.tables import Table, print_table
from skyjury.terminal.text import warn


def check(source: str, overrides: Sequence[str], search_steps: int | None) -> bool:
    """Whether it passes."""
    scenario = load_scenario(find_scenario(source), overrides)
    require_for_check(scenario)
    finding = conditions.check(scenario, search_steps := search_steps or conditions.SEARCH_STEPS)
    method = f"{scenario.spec.inference.title}, f = {scenario.spec.inference.f}"
    if finding.outcome == Outcome.PASS:
        is_open = scenario.spec.inference.hypotheses == "open"
        promise = "learns what is seen of each agent's route" if is_open else "converges"
        echo(f"pass: every good agent {promise} under {method}, given steps enough.")
        if is_open:
            echo("Whether a route that nobody knows can be told from the plan cannot be proven.")
        return True
    echo(f"{finding.outcome}: some good agent may never converge under {method}.")
    for line in *finding.faults, *(f"not proven: {doubt}" for doubt in finding.doubts):
        echo(f"  {line}")
    routes = conditions.check_routes(scenario, search_steps) if finding.doubts else finding
    is_beyond_help = planner.why_unplannable(scenario.spec) or planner.why_hopeless(scenario)
    if routes.outcome != Outcome.PASS and not is_beyond_help:
        longer = ", or a greater --search-steps may settle it" if not finding.faults else ""
        echo(f"`skyjury plan` can amend the routes{longer}.")
    return False


def plan(source: str, overrides: Sequence[str], out: Path, force: bool) -> None:
    scenario = load_scenario(find_scenario(source), overrides)
    require_for_check(scenario)
    output = ScenarioFile(out, "plan", force, warn)
    echo("Planning…", err=True)
    amended, is_rendezvous = planner.plan(scenario)
    output.write(amended)
    doubts = [*hindrances.doubts(amended)]
    for doubt in doubts:
        warn(f"whatever the routes, `check` cannot pass: {doubt}")
    if amended is scenario:
        echo(f"The routes pass already. Wrote them unchanged to {out}.")
        return
    print_table(_added_flight(scenario, amended))
    if is_rendezvous:
        echo("No shorter detours were found, so the whole team meets at one cell each lap.")
    outcome = "whose routes suffice" if doubts else "which passes `check`"
    echo(f"Wrote {out}, {outcome}.")
    if not planner.is_timely(amended):
        late = (
            f"the team may need many more than its {amended.spec.steps:,} steps; try it with `sim`"
        )
        warn(late)


def generate(
    agents: int,
    seed: int,
    traitors: int | None,
    attack: Attack,
    density: float | None,
    overrides: Sequence[str],
    out: Path,
    force: bool,
) -> None:
    from skyjury.planning import generate as generator

    if density is not None and math.isnan(density):
        raise InputError("--density: expected a number, as in 1.5")
    output = ScenarioFile(out, "generate", force, warn)
    echo("Drawing a team, and simulating it until it settles…", err=True)
    scenario = generator.generate(
        agents, seed, traitors=traitors, attack=attack, density=density, overrides=overrides
    )
    output.write(scenario)
    for warning in scenario.warnings():
        warn(warning)
    name, (width, height) = str(out), scenario.spec.grid_size
    compromised = sorted(scenario.compromised_at(scenario.spec.steps))
    echo(
        f"Wrote {name}: {agents} agents on a {width} × {height} grid, for {scenario.spec.steps:,} "
        f"steps. Compromised: {compromised}.",
        f"Fly it with: skyjury sim {shlex.quote(name)}",
    )


def _added_flight(before: Scenario, after: Scenario) -> Table:
    olds, news = ([agent.route or () for agent in s.spec.agents] for s in (before, after))
    rows: list[list[object]] = [
        [agent.id, len(new) - len(old), lap_cells(old), lap_cells(new)]
        for agent, old, new in zip(before.spec.agents, olds, news, strict=True)
        if old != new
    ]
    was, now = (sum(map(lap_cells, routes)) for routes in (olds, news))
    share = f", or {(now - was) / was:.1%}" if was else ""
    return Table(
        "Routes amended",
        ["agent", "waypoints added", "cells a lap, before", "after"],
        rows,
        note=f"Added flight: {now - was:,} cells to the team's {was:,} a lap{share}.",
    )
