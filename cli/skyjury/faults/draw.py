"""From a seed to a team, and all that will go wrong for it."""

import math
import random
from dataclasses import dataclass
from typing import Any, get_args

from msgspec.structs import replace

from agentd.cells import Cell
from agentd.defaults import Attack
from agentd.documents.schema import build
from agentd.inference.algorithms import ALGORITHMS
from agentd.inference.rules import RULES
from agentd.wire.encoding import Encoding, encoded_bytes
from agentd.wire.frames import smallest_frame_bytes
from radio_emulator.scenario import Scenario
from skyjury.faults.disks import Damage
from skyjury.planning.conditions import Outcome, check

STEP_LIMIT = 20_000
MOST_LOSS = 0.3

_Table = dict[str, Any]
# The sides of rectangles, by a period that all their laps divide. Short laps make short runs.
_LAPS = {
    4: [(0, 0), (1, 0), (0, 2), (1, 1)],
    6: [(0, 0), (0, 1), (3, 0), (2, 1), (1, 2)],
    8: [(1, 0), (1, 1), (2, 2), (3, 1), (1, 3)],
}


@dataclass(frozen=True)
class Ordeal:
    scenario: Scenario
    calm_step: int
    """As it opens, the radio becomes clean and everyone is restarted. Traitors go on attacking."""
    damage: dict[tuple[int, int], Damage]
    """What has become of an agent's state when it is started, by step and agent."""
    passes_check: bool


def draw_ordeal(seed: int) -> Ordeal:
    rng = random.Random(seed)
    calm_step, team = rng.choice([4, 6, 8, 10, 12, 20]), _team(rng)
    ids = [agent["id"] for agent in team["agents"]]
    faults = {
        "adversaries": _adversaries(rng, seed, ids, team["inference"]["f"]),
        "events": [event for agent in ids for event in _crashes(rng, agent, calm_step)],
    }
    scenario = build(Scenario, {"name": "faults", "seed": seed, **team, **faults})
    scenario = replace(scenario, radio=replace(scenario.radio, **_radio_faults(rng, scenario)))
    passes_check = check(scenario).outcome == Outcome.PASS
    if not passes_check and rng.random() < 0.5:
        # No hypothesis describes a traitor that turns late. That voids convergence, but not safety.
        late = (replace(a, from_step=rng.randrange(calm_step)) for a in scenario.adversaries)
        scenario = replace(scenario, adversaries=tuple(late))
    damage = {
        (start_step, agent): rng.choice(list(Damage)) if rng.random() < 0.5 else Damage.NONE
        for _, agent, start_step in scenario.outages
        if start_step is not None
    }
    return Ordeal(scenario, calm_step, damage, passes_check)


def _team(rng: random.Random) -> _Table:
    inference = _inference(rng)
    needed = RULES[inference["rule"]](inference["f"]).quorum + inference["f"]
    size = max(2, needed + rng.choice([-1, 0, 1, 1, 1, 1, 1, 1, 1, 2]))
    ids = rng.sample(range(rng.choice([12, 300, 2**31])), size)
    side, laps = rng.randint(5, 8), rng.choices(list(_LAPS.values()), weights=[3, 1, 1])[0]
    # About as many see far as `check` asks for. The rest have to rely on them.
    agents = [_agent(rng, agent, side, laps, sees_far=n < needed) for n, agent in enumerate(ids)]
    return {
        "steps": STEP_LIMIT,
        "world": {"size": [side, side]},
        "inference": inference,
        "sensor": {
            "range": side,
            "sigma": rng.choice([0.3, 0.5, 0.8]),
            "miss": rng.choice([0, 0, 0.05, 0.2]),
            "clutter": rng.choice([0, 0, 0.02, 0.1]),
            "observe_self": rng.random() < 0.9,
        },
        "radio": {"range": side},
        "agents": agents,
    }


def _inference(rng: random.Random) -> _Table:
    return {
        "f": rng.choices([0, 1, 2], weights=[2, 16, 2])[0],
        "algorithm": rng.choice(list(ALGORITHMS)),
        "rule": rng.choice(list(RULES)),
        "encoding": rng.choice(get_args(Encoding)),
        "prior_compromised": rng.choice([0.1, 0.5, 0.5, 0.7]),
    }


def _agent(
    rng: random.Random, agent: int, side: int, laps: list[Cell], *, sees_far: bool
) -> _Table:

    return {
        "id": agent,
        "route": _rectangle(rng, side, laps),
        "suspect_route": _rectangle(rng, side, laps),
        "sensor_range": rng.randint(side - 2, side) if sees_far else rng.choice([0, 1, 1, 2]),
        "sensor_sigma": rng.choice([0.3, 0.5, 0.8]),
        "radio_range": rng.randint(side - 3, side) if sees_far else rng.randint(0, side),
    }


def _rectangle(rng: random.Random, side: int, laps: list[Cell]) -> list[list[int]]:
    width, height = rng.choice(laps)
    x, y = rng.randrange(side - width), rng.randrange(side - height)
    return rng.sample([[x, y], [x + width, y + height]], 2)


def _adversaries(rng: random.Random, seed: int, ids: list[int], f: int) -> list[_Table]:
    """Mostly all that f allows, and often in league: that is when a rule has nothing to spare."""
    # The last is the likeliest to need its peers, and is of most interest while it is good.
    candidates = ids[:-1] if rng.random() < 0.8 else ids
    traitors = rng.sample(candidates, f if rng.random() < 0.9 else rng.randint(0, f))
    attacks, framed = get_args(Attack), rng.sample(ids, rng.randint(0, 2))
    lead = attacks[seed % len(attacks)]  # in turn, so that even a few seeds have them all
    chosen = [lead, *(rng.choice([lead, rng.choice(attacks)]) for _ in traitors[1:])]
    return [
        {"agent": agent, "attack": attack, "accuse": framed}
        for agent, attack in zip(traitors, chosen, strict=False)
    ]


def _crashes(rng: random.Random, agent: int, calm_step: int) -> list[_Table]:
    outages, step = [], 0
    while (step := step + 1 + int(rng.expovariate(1 / calm_step))) < calm_step:
        start_step = min(calm_step, step + rng.choice([0, 0, 1, 2, 5, 10]))
        outages.append((step, start_step))
        step = start_step
    return [
        {"step": step, "action": action, "agent": agent}
        for outage in [*outages, (calm_step, calm_step)]
        for step, action in zip(outage, ("kill", "start"), strict=True)
    ]


def _radio_faults(rng: random.Random, scenario: Scenario) -> _Table:
    def up_to(most: float) -> float:
        return rng.choice([0.0, round(rng.uniform(0, most), 3), most])

    mission, step_ms = scenario.mission, scenario.step_seconds * 1000
    belief_bytes = encoded_bytes(mission.hypotheses.shape, scenario.inference.encoding)
    chunk_bytes = math.ceil(belief_bytes / rng.choice([1, 1, 1, 2, 4]))
    return {
        "frame_bytes": smallest_frame_bytes(max(mission.ids), STEP_LIMIT) + chunk_bytes,
        "loss": up_to(MOST_LOSS),
        "duplicate": up_to(0.3),
        "corrupt": up_to(0.1),
        "delay_ms": up_to(step_ms / 2),
        "jitter_ms": up_to(4 * step_ms),
    }
