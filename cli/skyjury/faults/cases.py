"""From a seed to a team, and all that will go wrong for it."""

import copy
import math
import random
from dataclasses import dataclass
from typing import get_args

from msgspec.structs import replace

from agentd.common.defaults import Attack
from agentd.common.geometry import Cell
from agentd.common.schema import Document
from agentd.inference.rules import RULES
from agentd.protocol.frames import smallest_frame_bytes
from agentd.protocol.messages import Encoding
from radio_emulator.scenario import Scenario
from radio_emulator.scenario_file import parse_scenario
from skyjury.faults.flights import draw_team_on_flights, with_flight_events
from skyjury.faults.invariants import Damage
from skyjury.faults.orders import with_orders
from skyjury.planning.check import check
from skyjury.planning.conditions import Outcome

# MERGED:
# From a seed to a team: its question, its method, its routes and its links.

STEP_LIMIT = 20_000


# The sides of rectangles, by a period that all their laps divide. Short laps make short runs.
_LAPS = {
    4: [(0, 0), (1, 0), (0, 2), (1, 1)],
    6: [(0, 0), (0, 1), (3, 0), (2, 1), (1, 2)],
    8: [(1, 0), (1, 1), (2, 2), (3, 1), (1, 3)],
}
# Far apart, so that evidence comes quickly. Two of them rule a hypothesis out at one stroke.
_ROWS = [[0.8, 0.1, 0.1], [0.1, 0.8, 0.1], [0.1, 0.1, 0.8], [0.5, 0.5, 0], [0, 0.3, 0.7]]


def draw_team(rng: random.Random) -> Document:
    inference = _inference(rng)
    needed = RULES[inference["rule"]](inference["f"]).quorum + inference["f"]
    needed -= inference["f"] if inference["algorithm"] == "witness" else 0
    size = max(2, needed + rng.choice([-1, 0, 1, 1, 1, 1, 1, 1, 1, 2]))
    size += rng.randint(0, 2) if inference["algorithm"] == "witness" else 0  # room for a second hop
    ids = rng.sample(range(rng.choice([12, 300, 2**31])), size)
    side, period = rng.randint(5, 8), rng.choices(list(_LAPS), weights=[3, 1, 1])[0]
    # About as many see far as `check` asks for. The rest have to rely on them.
    agents = [_agent(rng, agent, side, period, sees_far=n < needed) for n, agent in enumerate(ids)]
    team = {
        "steps": STEP_LIMIT,
        "world": {"size": [side, side]},
        "inference": inference,
        "sensor": _sensor(rng, side),
        "radio": {"range": side},
        "agents": agents,
    }
    if rng.random() < 0.2:
        _give_a_schedule(rng, team, period)
    if inference["hypotheses"] == "named":
        _give_a_problem(rng, team, needed)
    return team


def add_outsider(rng: random.Random, team: Document) -> int:
    """One more agent, which has hardly any contacts: it is heard only where it stands."""
    model = rng.choice(team["agents"])
    outsider = min(set(range(len(team["agents"]) + 1)) - {agent["id"] for agent in team["agents"]})
    corner = [[0, team["world"]["size"][1] - 1]]
    changes = {"id": outsider, "route": corner, "radio_range": 0}
    team["agents"].append({key: changes.get(key, value) for key, value in model.items()})
    return outsider


def _inference(rng: random.Random) -> Document:
    hypotheses = rng.choices(["joint", "factored", "open", "named"], weights=[4, 3, 1, 2])[0]
    algorithm = "witness" if hypotheses == "open" else rng.choice(["sdht", "adht", "witness"])
    inference = {
        "f": rng.choices([0, 1, 2], weights=[2, 16, 2])[0],
        "hypotheses": hypotheses,
        "algorithm": algorithm,
        "rule": "min" if algorithm == "witness" else rng.choice(list(RULES)),
        "accept": rng.choice(["anyone", "anyone", "contacts"]),
        "encoding": rng.choice(get_args(Encoding)),
        "prior_compromised": rng.choice([0.1, 0.5, 0.5, 0.7]),
    }
    if hypotheses == "open":
        inference |= {"slack_steps": rng.choice([0, 0, 1]), "slack_cells": rng.choice([0, 0, 1])}
    return inference


def _sensor(rng: random.Random, side: int) -> Document:
    return {
        "range": side,
        "sigma": rng.choice([0.3, 0.5, 0.8]),
        "miss": rng.choice([0, 0, 0.05, 0.2]),
        "clutter": rng.choice([0, 0, 0.02, 0.1]),
        "observe_self": rng.random() < 0.9,
    }


def _agent(rng: random.Random, agent: int, side: int, period: int, *, sees_far: bool) -> Document:
    is_free = rng.random() < 0.15
    route, suspect_route = (
        [[rng.randrange(side), rng.randrange(side)] for _ in range(period)]
        if is_free
        else _rectangle(rng, side, _LAPS[period])
        for _ in range(2)
    )
    return {
        "id": agent,
        "motion": "cells" if is_free else "waypoints",
        "route": route,
        "suspect_route": suspect_route,
        "sensor_range": rng.randint(side - 2, side) if sees_far else rng.choice([0, 1, 1, 2]),
        "sensor_sigma": rng.choice([0.3, 0.5, 0.8]),
        "radio_range": rng.randint(side - 3, side) if sees_far else rng.randint(0, side),
    }


def _rectangle(rng: random.Random, side: int, laps: list[Cell]) -> list[list[int]]:
    width, height = rng.choice(laps)
    x, y = rng.randrange(side - width), rng.randrange(side - height)
    return rng.sample([[x, y], [x + width, y + height]], 2)


def _give_a_schedule(rng: random.Random, team: Document, period: int) -> None:
    ids = [agent["id"] for agent in team["agents"]]
    phases = [
        {
            "steps": period // 2,
            "groups": [rng.sample(ids, rng.choice([2, len(ids) - 1, len(ids)]))],
            "links": [rng.sample(ids, 2) for _ in ids],
        }
        for _ in range(2)
    ]
    team["radio"] = {"schedule": phases}
    for agent in team["agents"]:
        del agent["radio_range"]


def _give_a_problem(rng: random.Random, team: Document, needed: int) -> None:
    """Those that would have seen far tell every pair apart in the west, and some in the east."""
    names, side = ["a", "b", "c", "d"][: rng.randint(2, 4)], team["world"]["size"][0]

    def table(rows: list[list[float]], **scope: object) -> Document:
        return {
            **scope,
            "observations": ["x", "y", "z"],
            "given": dict(zip(names, rows, strict=True)),
        }

    keen = [agent["id"] for agent in team["agents"][:needed]]
    team["problem"] = {
        "hypotheses": names,
        "truth": rng.choice(names),
        "regions": [{"name": "west", "corners": [[0, 0], [side - 2, side - 1]]}],
        "likelihoods": [
            table(rng.sample(_ROWS, len(names)), agents=keen, region="west"),
            table(rng.choices(_ROWS[:2], k=len(names))),
        ],
    }
    del team["sensor"]
    for agent in team["agents"]:
        del agent["suspect_route"], agent["sensor_range"], agent["sensor_sigma"]
        if rng.random() < 0.3:
            weights = [rng.choice([1, 1, 8]) for _ in names]
            agent["prior"] = {
                name: w / sum(weights) for name, w in zip(names, weights, strict=True)
            }


# MERGED:
# From a seed to a team, and all that will go wrong for it.

MOST_LOSS = 0.3
_FLIGHTS_EVERY = 7  # This shares no factor with the number of attacks, so each meets flights.


@dataclass(frozen=True)
class FaultCase:
    scenario: Scenario
    calm_step: int
    """As it opens, the radio becomes clean and everyone is restarted. Traitors go on attacking."""
    damage: dict[tuple[int, int], Damage]
    """What has become of an agent's state when it is started, by step and agent."""
    passes_check: bool


def draw_case(seed: int) -> FaultCase:
    rng = random.Random(seed)
    if seed % _FLIGHTS_EVERY == _FLIGHTS_EVERY - 1:
        calm_step, team = rng.choice([20, 30, 40]), draw_team_on_flights(rng)
    else:
        calm_step, team = rng.choice([4, 6, 8, 10, 12, 20]), draw_team(rng)
    team |= {"name": "faults", "seed": seed, "adversaries": _adversaries(rng, seed, team)}
    if team["inference"]["accept"] == "contacts" and team["adversaries"] and rng.random() < 0.7:
        team = _with_a_key_too_many(rng, team)
    team["events"] = [e for agent in team["agents"] for e in _crashes(rng, agent["id"], calm_step)]
    scenario = parse_scenario(team)
    scenario = _with_radio_faults(rng, scenario)
    passes_check = check(scenario).outcome == Outcome.PASS
    if scenario.spec.has_flights:
        scenario = with_flight_events(rng, scenario, calm_step)
    elif (
        not passes_check or scenario.spec.inference.hypotheses in ("open", "named")
    ) and rng.random() < 0.5:
        # No suspect route describes a traitor that turns late. That voids convergence, not safety.
        late = (replace(a, from_step=rng.randrange(calm_step)) for a in scenario.truth.adversaries)
        scenario = scenario.with_truth(adversaries=tuple(late))
    damage = {
        (start_step, agent): rng.choice(list(Damage)) if rng.random() < 0.5 else Damage.NONE
        for _, agent, start_step in scenario.outages
        if start_step is not None
    }
    return FaultCase(with_orders(scenario, calm_step), calm_step, damage, passes_check)


def _adversaries(rng: random.Random, seed: int, team: Document) -> list[Document]:
    """Mostly all that f allows, and often in league: that is when a rule has nothing to spare."""
    ids, f = [agent["id"] for agent in team["agents"]], team["inference"]["f"]
    # The last is the likeliest to need its peers, and is of most interest while it is good.
    candidates = ids[:-1] if rng.random() < 0.8 else ids
    traitors = rng.sample(candidates, f if rng.random() < 0.9 else rng.randint(0, f))
    attacks, framed = get_args(Attack), rng.sample(ids, rng.randint(0, 2))
    lead = attacks[seed % len(attacks)]  # in turn, so that even a few seeds have them all
    chosen = [lead, *(rng.choice([lead, rng.choice(attacks)]) for _ in traitors[1:])]
    problem = team.get("problem")
    lie = {"claim": rng.choice(problem["hypotheses"])} if problem else {"accuse": framed}
    return [
        {"agent": j, "attack": attack, **lie} for j, attack in zip(traitors, chosen, strict=False)
    ]


def _with_a_key_too_many(rng: random.Random, team: Document) -> Document:
    """A traitor beyond f lends its key to another, unless some agent would rightly accept both."""
    larger = copy.deepcopy(team)
    larger["adversaries"][0]["attack"] = "wormhole"
    larger["adversaries"].append({"agent": add_outsider(rng, larger), "attack": "wormhole"})
    scenario = parse_scenario(larger)
    traitors = scenario.compromised_at(0)
    liars = (scenario.mission.contacts_of(agent) & traitors for agent in scenario.good_agents)
    return larger if all(len(among) <= scenario.spec.inference.f for among in liars) else team


def _crashes(rng: random.Random, agent: int, calm_step: int) -> list[Document]:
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


def _with_radio_faults(rng: random.Random, scenario: Scenario) -> Scenario:
    def up_to(most: float) -> float:
        return rng.choice([0.0, round(rng.uniform(0, most), 3), most])

    mission, step_ms = scenario.mission, scenario.spec.step_seconds * 1000
    chunk_bytes = math.ceil(mission.payload_bytes / rng.choice([1, 1, 1, 2, 4]))
    frame_bytes = smallest_frame_bytes(max(mission.ids), STEP_LIMIT) + chunk_bytes
    impairments = replace(
        scenario.truth.radio,
        loss=up_to(MOST_LOSS),
        duplicate=up_to(0.3),
        corrupt=up_to(0.1),
        delay_ms=up_to(step_ms / 2),
        jitter_ms=up_to(4 * step_ms),
    )
    radio = replace(scenario.spec.radio, frame_bytes=frame_bytes)
    return scenario.with_mission(radio=radio).with_truth(radio=impairments)
