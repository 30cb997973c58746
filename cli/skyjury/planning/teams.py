"""Random teams that pass `check`, for `skyjury generate` and for sweeps."""

import itertools
import math

import numpy as np
from msgspec.structs import replace

from agentd.basics.dice import Dice, Stream
from agentd.mission.limits import MAX_JOINT_AGENTS, Waypoints
from agentd.mission.plugins import own_rule, own_sensor
from agentd.mission.spec import AgentSpec, WorldSpec
from radio_emulator.scenario import AdversarySpec, Scenario
from skyjury.planning.conditions import contacts, obstacle, quick_check, sources_needed
from skyjury.planning.finding import Outcome
from skyjury.planning.patrol import strayed
from skyjury.planning.planner import NoPlan, plan
from skyjury.planning.relays import stragglers

_DRAWS = 30  # before the planner is asked to mend the last
_WAYPOINTS = 3
_BEAT = 4  # how far a local patrol goes from its centre
_OFFSETS = [(dx, dy) for dx in (-1, 0, 1) for dy in (-1, 0, 1) if dx or dy]
_ROUTES, _TRAITORS = range(2)


def random_routes(
    like: Scenario, size: int, seed: int, world: WorldSpec | None = None, draw: int = 0
) -> Scenario:
    """That many agents on random patrols, with the ranges of its agents in turn and no adversary.

    They need not pass.
    """
    rng = Dice(seed, Stream.TEAMS).roll(_ROUTES, size, draw)
    world = world or like.world or WorldSpec(size=like.grid_size)
    models = zip(range(size), itertools.cycle(like.agents))
    patrol = _local_patrol if _patrols_locally(like, size) else _wide_patrol
    agents = tuple(
        _flying(replace(model, id=n), patrol(world.size, rng), world.size, rng)
        for n, model in models
    )
    return replace(like, seed=seed, world=world, agents=agents, adversaries=())


def random_team(like: Scenario, size: int, seed: int, world: WorldSpec | None = None) -> Scenario:
    """As `random_routes`, but passing."""
    if like.problem or not like.radio.goes_by_distance:
        raise NoPlan("likelihood tables and a schedule or table of links are for one team; keep it")
    if own_rule(like) or own_sensor(like):  # nothing can be proven of those
        inference = replace(like.inference, rule="min" if own_rule(like) else like.inference.rule)
        provable = replace(
            like, inference=inference, sensor=like.sensor and replace(like.sensor, model=None)
        )
        team = random_team(provable, size, seed, world)
        return replace(team, inference=like.inference, sensor=like.sensor)
    for draw in range(_DRAWS):
        team = random_routes(like, size, seed, world, draw)
        if reason := obstacle(team):
            raise NoPlan(f"no team of {size} can pass: {reason}")
        if _patrols_locally(like, size):
            return _mended(team, world)
        if (finding := quick_check(team, routes_only=True)) and finding.outcome == Outcome.PASS:
            return team
    return plan(team, searches=1).scenario


def with_traitors(scenario: Scenario, count: int, attack: str, from_step: int = 0) -> Scenario:
    """The scenario's own first, and then others by its seed: a greater count adds to a lesser.

    Under `fixed` they collude: in the lie of the scenario's first, or against good agents.
    """
    kept = scenario.adversaries[:count]
    shuffled = Dice(scenario.seed, Stream.TEAMS).roll(_TRAITORS).permutation(scenario.mission.ids)
    others = [agent for agent in shuffled.tolist() if all(agent != a.agent for a in kept)]
    if scenario.inference.accept == "contacts" and count > len(kept):
        others = _spread_out(scenario, others, [adversary.agent for adversary in kept], count)
    if kept:
        framed = kept[0].accuse
        others.sort(key=lambda agent: agent in (framed or ()))  # its victims are the last to turn
    else:
        framed = tuple(sorted(others[count:][::-1][:count]))
    traitors = others[: count - len(kept)]
    first = kept[0] if kept else AdversarySpec(agent=0, attack=attack)
    added = (
        AdversarySpec(
            agent=agent,
            attack=attack,
            from_step=from_step,
            accuse=None if scenario.problem else framed,
            claim=first.claim,
            parameters=first.parameters,
        )
        for agent in traitors
    )
    return replace(scenario, adversaries=(*kept, *added))


def scaled(world: WorldSpec, area_factor: float) -> WorldSpec:
    """Of the same shape. A side keeps two cells, so that a route has somewhere to stray."""
    width, height = (max(2, round(side * math.sqrt(area_factor))) for side in world.size)
    if world.obstacles and (width, height) != world.size:
        raise NoPlan("obstacles are for one size of grid; remove them, or keep the team's size")
    return replace(world, size=(width, height))


def _spread_out(
    scenario: Scenario, candidates: list[int], kept: list[int], count: int
) -> list[int]:
    """First those that can turn with no agent having more than f among its contacts."""
    if count <= scenario.inference.f:
        return candidates
    hears, index, chosen = contacts(scenario), scenario.mission.index, list(kept)
    for agent in candidates:
        liars = hears[:, [index[liar] for liar in (*chosen, agent)]].sum(axis=1)
        if len(chosen) < count and liars.max() <= scenario.inference.f:
            chosen.append(agent)
    return sorted(candidates, key=lambda agent: agent not in chosen)


def _patrols_locally(like: Scenario, size: int) -> bool:
    """Only the witness rule carries evidence beyond those who meet a source."""
    return size > MAX_JOINT_AGENTS and like.inference.algorithm == "witness"


def _mended(team: Scenario, world: WorldSpec | None) -> Scenario:
    """In a large team some are always left out, so only their routes are drawn again."""
    for draw in range(1, _DRAWS):
        if not (left_out := stragglers(team.mission, contacts(team), sources_needed(team))):
            return team
        spares = random_routes(team, len(team.agents), team.seed, world, draw).agents
        agents = (
            new if old.id in left_out else old for old, new in zip(team.agents, spares, strict=True)
        )
        team = replace(team, agents=tuple(agents))
    raise NoPlan(
        "found no routes that pass: the team is too sparse; make the grid smaller, or lower f"
    )


def _wide_patrol(grid: tuple[int, int], rng: np.random.Generator) -> Waypoints:
    return tuple((x, y) for x, y in rng.integers(grid, size=(_WAYPOINTS, 2)).tolist())


def _local_patrol(grid: tuple[int, int], rng: np.random.Generator) -> Waypoints:
    cells = rng.integers(grid) + rng.integers(-_BEAT, _BEAT + 1, size=(_WAYPOINTS, 2))
    return tuple((x, y) for x, y in cells.clip(0, np.array(grid) - 1).tolist())


def _flying(
    agent: AgentSpec, route: Waypoints, grid: tuple[int, int], rng: np.random.Generator
) -> AgentSpec:
    suspect = tuple(strayed(cell, _OFFSETS[rng.integers(len(_OFFSETS))], grid) for cell in route)
    return replace(agent, start=None, motion=None, route=route, suspect_route=suspect)
