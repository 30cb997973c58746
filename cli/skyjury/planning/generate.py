"""`skyjury generate`: a whole scenario around a random team, with steps enough to settle."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from msgspec.structs import replace

from agentd.common.defaults import Attack
from agentd.common.errors import InputError, SkyjuryError
from agentd.common.rng import KeyedRng, RandomStream
from agentd.common.schema import Override
from agentd.mission.limits import MAX_AGENTS, MAX_JOINT_AGENTS, Waypoints
from agentd.mission.plugins import plugin_rule, plugin_sensor
from agentd.mission.spec import AgentSpec, WorldSpec
from radio_emulator.run.formats import Record
from radio_emulator.run.score import RunSetup, Score
from radio_emulator.scenario import AdversarySpec, Scenario
from radio_emulator.scenario_file import build_scenario
from skyjury.memory import require_for_check, require_for_simulation
from skyjury.planning.check import (
    check_routes,
    contacts,
    quick_check,
    sources_needed,
    why_impossible,
)
from skyjury.planning.conditions import Outcome, stragglers
from skyjury.planning.plan import NoPlan, plan, with_rendezvous
from skyjury.planning.search import strayed
from skyjury.simulator import Simulation

# MERGED:
# Random teams that pass `check`, for `skyjury generate` and for sweeps.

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
    rng = KeyedRng(seed, RandomStream.TEAMS).generator(_ROUTES, size, draw)
    world = world or like.spec.world or WorldSpec(size=like.spec.grid_size)
    models = zip(range(size), itertools.cycle(like.spec.agents))
    patrol = _local_patrol if _patrols_locally(like, size) else _wide_patrol
    agents = tuple(
        _flying(replace(model, id=n), patrol(world.size, rng), world.size, rng)
        for n, model in models
    )
    spec = replace(like.spec, world=world, agents=agents)
    return replace(like, spec=spec, truth=replace(like.truth, seed=seed, adversaries=()))


def random_team(like: Scenario, size: int, seed: int, world: WorldSpec | None = None) -> Scenario:
    """As `random_routes`, but passing."""
    if like.spec.problem or not like.spec.radio.uses_distance:
        raise NoPlan("likelihood tables and a schedule or table of links are for one team; keep it")
    if plugin_rule(like.spec) or plugin_sensor(like.spec):  # nothing can be proven of those
        inference = replace(
            like.spec.inference, rule="min" if plugin_rule(like.spec) else like.spec.inference.rule
        )
        provable = like.with_mission(
            inference=inference, sensor=like.spec.sensor and replace(like.spec.sensor, model=None)
        )
        team = random_team(provable, size, seed, world)
        return team.with_mission(inference=like.spec.inference, sensor=like.spec.sensor)
    for draw in range(_DRAWS):
        team = random_routes(like, size, seed, world, draw)
        if reason := why_impossible(team):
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
    kept = scenario.truth.adversaries[:count]
    shuffled = (
        KeyedRng(scenario.truth.seed, RandomStream.TEAMS)
        .generator(_TRAITORS)
        .permutation(scenario.mission.ids)
    )
    others = [agent for agent in shuffled.tolist() if all(agent != a.agent for a in kept)]
    if scenario.spec.inference.accept == "contacts" and count > len(kept):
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
            accuse=None if scenario.spec.problem else framed,
            claim=first.claim,
            parameters=first.parameters,
        )
        for agent in traitors
    )
    return scenario.with_truth(adversaries=(*kept, *added))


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
    if count <= scenario.spec.inference.f:
        return candidates
    hears, index, chosen = contacts(scenario), scenario.mission.index, list(kept)
    for agent in candidates:
        liars = hears[:, [index[liar] for liar in (*chosen, agent)]].sum(axis=1)
        if len(chosen) < count and liars.max() <= scenario.spec.inference.f:
            chosen.append(agent)
    return sorted(candidates, key=lambda agent: agent not in chosen)


def _patrols_locally(like: Scenario, size: int) -> bool:
    """Only the witness rule carries evidence beyond those who meet a source."""
    return size > MAX_JOINT_AGENTS and like.spec.inference.algorithm == "witness"


def _mended(team: Scenario, world: WorldSpec | None) -> Scenario:
    """In a large team some are always left out, so only their routes are drawn again."""
    for draw in range(1, _DRAWS):
        if not (left_out := stragglers(team.mission, contacts(team), sources_needed(team.spec))):
            return team
        spares = random_routes(
            team, len(team.spec.agents), team.truth.seed, world, draw
        ).spec.agents
        agents = (
            new if old.id in left_out else old
            for old, new in zip(team.spec.agents, spares, strict=True)
        )
        team = team.with_mission(agents=tuple(agents))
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


# MERGED:
# `skyjury generate`: a whole scenario around a random team, with steps enough to settle.

_RANGE = 3
_DENSITY, _LARGE_DENSITY = 1.5, 4.0  # a large team's patrols are local, so each must meet enough
_LARGE = {"algorithm": "witness", "hypotheses": "factored", "accept": "contacts"}
_FEWEST_STEPS, _PATIENCE_STEPS, _MOST_STEPS = 100, 4000, 20_000
_DRAWN_KEYS = {"agents": "--agents", "adversaries": "--traitors and --attack", "seed": "--seed"}


def generate(
    agents: int,
    seed: int,
    *,
    traitors: int | None,
    attack: Attack,
    density: float | None,
    overrides: Sequence[str] = (),
) -> Scenario:
    """`density` is the agents to a 7 × 7 window. With a `steps` override, nothing is simulated."""
    if agents > MAX_AGENTS:
        raise InputError(f"--agents {agents} is past the limit of {MAX_AGENTS:,}; lower it")
    is_large = agents > MAX_JOINT_AGENTS
    if traitors is None:
        traitors = max(2, agents // 25) if is_large else min(max(1, agents // 5), agents - 1)
    density = density or (_LARGE_DENSITY if is_large else _DENSITY)
    if traitors >= agents:
        raise InputError(f"--traitors {traitors} leaves no good agent among {agents}; lower it")
    changes = [Override(text) for text in overrides]
    for change in changes:
        for key, flag in _DRAWN_KEYS.items():
            if change.touches((key,)):
                raise InputError(f"{change}: generate draws this; use {flag}")
    side = max(2, round((2 * _RANGE + 1) * math.sqrt(agents / density)))
    document = {
        "name": f"random-{agents}-{seed}",
        "steps": _MOST_STEPS,
        "world": {"size": [side, side]},
        "inference": {"f": min(2, traitors), **_LARGE} if is_large else {"f": traitors},
        "sensor": {"range": _RANGE, "sigma": 1.0},
        "radio": {"range": _RANGE},
        "agents": [{"id": 0, "route": [[0, 0]], "suspect_route": [[0, 0]]}],  # to be redrawn
    }
    like = build_scenario(document, "the team", changes)
    if like.spec.inference.hypotheses == "joint" and is_large:
        raise InputError(
            f"--agents {agents} is past the limit of {MAX_JOINT_AGENTS} for joint "
            "hypotheses; lower it"
        )
    has_steps = any(change.touches(("steps",)) for change in changes)
    (require_for_check if has_steps else require_for_simulation)(like, agents=agents)
    team = with_traitors(random_team(like, agents, seed), traitors, attack)
    return team if has_steps else _long_enough(team)


def _long_enough(team: Scenario) -> Scenario:
    """On a sparse grid, a team can pass although it meets once in millions of steps."""
    if steps := steps_to_settle(team.with_mission(steps=_PATIENCE_STEPS)):
        return team.with_mission(steps=steps)
    team = with_rendezvous(team)
    if check_routes(team).outcome == Outcome.PASS and (steps := steps_to_settle(team)):
        return team.with_mission(steps=steps)
    raise SkyjuryError(
        f"the team did not settle in {team.spec.steps:,} steps; raise --density, make the sensor "
        "or the radio better, or choose its length with --set steps=N"
    )


def steps_to_settle(scenario: Scenario) -> int | None:
    """Twice what it takes for beliefs and verdicts to come right, and seen to stay so."""
    score = Score(RunSetup.of_scenario(scenario))

    def judge(records: list[Record]) -> None:
        score.add(records[0].step, records)

    simulation = Simulation(scenario, judge)
    for step in range(1, scenario.spec.steps + 1):
        simulation.advance(step)
        if step < _FEWEST_STEPS or step % 10:
            continue
        since = [score.verdict_step] + [score.settled_step] * (
            scenario.spec.inference.hypotheses != "open"
        )
        if all(s is not None and 2 * s <= step for s in since):
            return step
    return None
