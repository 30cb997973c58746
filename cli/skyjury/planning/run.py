"""The commands `check`, `plan` and `generate` read a scenario, and print or write a result."""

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
from skyjury.planning.check import SEARCH_STEPS, check, check_routes, unproven_cases
from skyjury.planning.conditions import Outcome
from skyjury.planning.plan import converges_in_time, plan, why_no_plan
from skyjury.planning.search import lap_length
from skyjury.terminal.tables import Table, print_table
from skyjury.terminal.text import warn


def run_check(source: str, overrides: Sequence[str], search_steps: int | None) -> bool:
    """Print what `check` finds, and return whether the scenario passes."""
    scenario = load_scenario(find_scenario(source), overrides)
    require_for_check(scenario)
    search_steps = search_steps or SEARCH_STEPS
    finding = check(scenario, search_steps)
    inference = scenario.spec.inference
    method = f"{inference.title}, f = {inference.f}"
    if finding.outcome == Outcome.PASS:
        is_open = inference.hypotheses_class.allows_any_route
        promise = "learns what is seen of each agent's route" if is_open else "converges"
        echo(f"pass: every good agent {promise} under {method}, given enough steps.")
        if is_open:
            echo("Whether a route that nobody knows can be told from the plan cannot be proven.")
        return True
    echo(f"{finding.outcome}: some good agent may never converge under {method}.")
    for line in [*finding.faults, *(f"not proven: {doubt}" for doubt in finding.doubts)]:
        echo(f"  {line}")
    routes = check_routes(scenario, search_steps) if finding.doubts else finding
    if routes.outcome != Outcome.PASS and not why_no_plan(scenario):
        longer = "" if finding.faults else ", or a greater --search-steps may settle it"
        echo(f"`skyjury plan` can amend the routes{longer}.")
    return False


def run_plan(source: str, overrides: Sequence[str], out: Path, force: bool) -> None:
    """Write the scenario with routes that pass `check`, and print what was added."""
    scenario = load_scenario(find_scenario(source), overrides)
    require_for_check(scenario)
    output = ScenarioFile(out, "plan", force, warn)
    echo("Planning…", err=True)
    amended, is_rendezvous = plan(scenario)
    output.write(amended)
    unproven = list(unproven_cases(amended))
    for reason in unproven:
        warn(f"whatever the routes, `check` cannot pass: {reason}")
    if amended is scenario:
        echo(f"The routes pass already. Wrote them unchanged to {out}.")
        return
    print_table(_table_of_changes(scenario, amended))
    if is_rendezvous:
        echo("No shorter detours were found, so the whole team meets at one cell each lap.")
    echo(f"Wrote {out}, {'whose routes suffice' if unproven else 'which passes `check`'}.")
    if not converges_in_time(amended):
        steps = amended.spec.steps
        warn(f"the team may need many more than its {steps:,} steps; try it with `sim`")


def run_generate(
    agents: int,
    seed: int,
    traitors: int | None,
    attack: Attack,
    density: float | None,
    overrides: Sequence[str],
    out: Path,
    force: bool,
) -> None:
    """Write a scenario with a random team."""
    from skyjury.planning.generate import generate  # Only this command loads the simulator.

    if density is not None and math.isnan(density):
        raise InputError("--density: expected a number, as in 1.5")
    output = ScenarioFile(out, "generate", force, warn)
    echo("Drawing a team, and simulating it until it settles…", err=True)
    scenario = generate(
        agents, seed, traitors=traitors, attack=attack, density=density, overrides=overrides
    )
    output.write(scenario)
    for warning in scenario.warnings():
        warn(warning)
    width, height = scenario.spec.grid_size
    echo(
        f"Wrote {out}: {agents} agents on a {width} × {height} grid, for {scenario.spec.steps:,} "
        f"steps. Compromised: {sorted(scenario.compromised_at(scenario.spec.steps))}.",
        f"Run it with: skyjury sim {shlex.quote(str(out))}",
    )


def _table_of_changes(before: Scenario, after: Scenario) -> Table:
    old_routes = [agent.route or () for agent in before.spec.agents]
    new_routes = [agent.route or () for agent in after.spec.agents]
    rows: list[list[object]] = [
        [agent.id, len(new) - len(old), lap_length(old), lap_length(new)]
        for agent, old, new in zip(before.spec.agents, old_routes, new_routes, strict=True)
        if old != new
    ]
    total = sum(map(lap_length, old_routes))
    added = sum(map(lap_length, new_routes)) - total
    share = f", or {added / total:.1%}" if total else ""
    return Table(
        "Routes amended",
        ["agent", "waypoints added", "cells a lap, before", "after"],
        rows,
        note=f"Added flight: {added:,} cells to the team's {total:,} a lap{share}.",
    )
