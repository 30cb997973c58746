"""Random teams that pass `check`, for `skyjury generate` and for sweeps."""

import itertools
import math

import numpy as np
from msgspec.structs import replace

from agentd.attacks import Attack
from agentd.dice import Dice, Stream
from agentd.mission.spec import AgentSpec, WorldSpec
from radio_emulator.scenario import AdversarySpec, Scenario
from skyjury.planning.conditions import Outcome, obstacle, quick_check
from skyjury.planning.patrol import strayed
from skyjury.planning.planner import NoPlan, plan

_DRAWS = 30  # before the planner is asked to mend the last
_WAYPOINTS = 3
_OFFSETS = [(dx, dy) for dx in (-1, 0, 1) for dy in (-1, 0, 1) if dx or dy]
_ROUTES, _TRAITORS = range(2)


def random_routes(
    like: Scenario, size: int, seed: int, world: WorldSpec | None = None, draw: int = 0
) -> Scenario:
    """That many agents on random patrols, with the ranges of its agents in turn and no adversary.

    They need not pass.
    """
    rng, world = Dice(seed, Stream.TEAMS).roll(_ROUTES, size, draw), world or like.world
    models = zip(range(size), itertools.cycle(like.agents))
    agents = tuple(_rerouted(replace(model, id=n), world.size, rng) for n, model in models)
    return replace(like, seed=seed, world=world, agents=agents, adversaries=())


def random_team(like: Scenario, size: int, seed: int, world: WorldSpec | None = None) -> Scenario:
    """As `random_routes`, but passing."""
    for draw in range(_DRAWS):
        team = random_routes(like, size, seed, world, draw)
        if reason := obstacle(team):
            raise NoPlan(f"no team of {size} can pass: {reason}")
        if (finding := quick_check(team)) and finding.outcome == Outcome.PASS:
            return team
    return plan(team, searches=1).scenario


def with_traitors(scenario: Scenario, count: int, attack: Attack, from_step: int = 0) -> Scenario:
    """The scenario's own first, and then others by its seed: a greater count adds to a lesser.

    Under `fixed` they collude: in the lie of the scenario's first, or against good agents.
    """
    kept = scenario.adversaries[:count]
    shuffled = Dice(scenario.seed, Stream.TEAMS).roll(_TRAITORS).permutation(scenario.mission.ids)
    others = [agent for agent in shuffled.tolist() if all(agent != a.agent for a in kept)]
    if kept:
        framed = kept[0].accuse
        others.sort(key=lambda agent: agent in (framed or ()))  # its victims are the last to turn
    else:
        framed = tuple(sorted(others[count:][::-1][:count]))
    traitors = others[: count - len(kept)]
    added = (
        AdversarySpec(agent=agent, attack=attack, from_step=from_step, accuse=framed)
        for agent in traitors
    )
    return replace(scenario, adversaries=(*kept, *added))


def scaled(world: WorldSpec, area_factor: float) -> WorldSpec:
    """Of the same shape. A side keeps two cells, so that a route has somewhere to stray."""
    width, height = (max(2, round(side * math.sqrt(area_factor))) for side in world.size)
    return WorldSpec(size=(width, height))


def _rerouted(agent: AgentSpec, grid: tuple[int, int], rng: np.random.Generator) -> AgentSpec:
    route = tuple((x, y) for x, y in rng.integers(grid, size=(_WAYPOINTS, 2)).tolist())
    suspect = tuple(strayed(cell, _OFFSETS[rng.integers(len(_OFFSETS))], grid) for cell in route)
    return replace(agent, start=None, route=route, suspect_route=suspect)
