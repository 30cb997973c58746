"""`skyjury generate`: a whole scenario around a random team, with steps enough to settle."""

import math
from collections.abc import Sequence

from msgspec.structs import replace

from agentd.basics.defaults import Attack
from agentd.basics.errors import InputError, SkyjuryError
from agentd.documents.overrides import Override
from agentd.mission.limits import MAX_AGENTS, MAX_JOINT_AGENTS
from radio_emulator.recording.formats import Record
from radio_emulator.recording.score import Score
from radio_emulator.scenario import Scenario
from radio_emulator.scenario_file import build_scenario
from skyjury.memory import require_for_check, require_for_simulation
from skyjury.planning.conditions import check_routes
from skyjury.planning.finding import Outcome
from skyjury.planning.planner import with_rendezvous
from skyjury.planning.teams import random_team, with_traitors
from skyjury.simulator import Simulation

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
    if like.inference.hypotheses == "joint" and is_large:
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
    if steps := steps_to_settle(replace(team, steps=_PATIENCE_STEPS)):
        return replace(team, steps=steps)
    team = with_rendezvous(team)
    if check_routes(team).outcome == Outcome.PASS and (steps := steps_to_settle(team)):
        return replace(team, steps=steps)
    raise SkyjuryError(
        f"the team did not settle in {team.steps:,} steps; raise --density, make the sensor or "
        "the radio better, or choose its length with --set steps=N"
    )


def steps_to_settle(scenario: Scenario) -> int | None:
    """Twice what it takes for beliefs and verdicts to come right, and seen to stay so."""
    score = Score(scenario)

    def judge(records: list[Record]) -> None:
        score.add(records[0].step, records)

    simulation = Simulation(scenario, judge)
    for step in range(1, scenario.steps + 1):
        simulation.advance(step)
        if step < _FEWEST_STEPS or step % 10:
            continue
        since = [score.verdict_step] + [score.settled_step] * (
            scenario.inference.hypotheses != "open"
        )
        if all(s is not None and 2 * s <= step for s in since):
            return step
    return None
