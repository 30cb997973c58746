"""A seed draws a fault case: a team, and everything that will go wrong for it.

The faults are concentrated in the first few steps: traitors attack, the radio loses, delays and
corrupts frames, agents crash and restart with damaged state, and the operator gives orders. At the
fault-free step the radio becomes clean and everyone restarts once more. Only the traitors go on.

Most teams are on short routes, and near the smallest size that passes `check`, because a rule has
nothing to spare there. The rest are on flights. Their missions lie in the west of the grid, and
each traitor makes for the far corner, which no corridor reaches. Their radios cover the whole grid,
so they miss messages only through partitions, losses and crashes.

A seed must always draw the same case, so the order of the draws matters.
"""

import copy
import math
import random
from collections.abc import Iterator
from dataclasses import dataclass
from typing import get_args

from msgspec.structs import replace

from agentd.common.defaults import Attack
from agentd.common.schema import Document
from agentd.inference.algorithms import ALGORITHMS
from agentd.inference.hypotheses import HYPOTHESES
from agentd.inference.rules import RULES
from agentd.mission.flight_plan import LegSpec
from agentd.mission.trajectory import SimulatedFlight
from agentd.protocol.frames import smallest_frame_bytes
from agentd.protocol.messages import Encoding
from radio_emulator.events import Event, FixEvent, HealEvent, PartitionEvent, parse_event
from radio_emulator.scenario import Scenario
from radio_emulator.scenario_file import parse_scenario
from radio_emulator.world import World
from skyjury.faults.injectors import Damage
from skyjury.planning.check import check
from skyjury.planning.conditions import Outcome

_MAX_STEPS = 20_000
_MAX_LOSS = 0.3

# For each period, these are the sides of rectangles whose laps divide it. Short laps end soon.
_RECTANGLES = {
    4: [(0, 0), (1, 0), (0, 2), (1, 1)],
    6: [(0, 0), (0, 1), (3, 0), (2, 1), (1, 2)],
    8: [(1, 0), (1, 1), (2, 2), (3, 1), (1, 3)],
}
# These differ widely, so evidence comes quickly. The last two can rule a hypothesis out at once.
_LIKELIHOODS = [[0.8, 0.1, 0.1], [0.1, 0.8, 0.1], [0.1, 0.1, 0.8], [0.5, 0.5, 0], [0, 0.3, 0.7]]

_FLIGHTS_EVERY = 7  # This shares no factor with the number of attacks, so each meets flights.
_FLIGHT_STEPS = 130  # A traitor turns by step 40, and takes under a minute to reach the corner.
_SIDE_CELLS = 60
_MISSION_CELLS = 20  # A new mission lies this far north of the old, so a vehicle has to fly to it.
_FAR_CORNER = (58, 58)
_RELEASE_STEP = 9  # A good vehicle that is moved off its mission at step 1 turns back now.


@dataclass(frozen=True)
class FaultCase:
    """Everything that one seed draws."""

    scenario: Scenario
    fault_free_step: int
    """At the start of this step, the radio becomes clean and every agent is restarted."""
    damage: dict[tuple[int, int], Damage]
    """The damage to an agent's saved state when it restarts, by step and agent."""
    passes_check: bool


def draw_case(seed: int) -> FaultCase:
    rng = random.Random(seed)
    if seed % _FLIGHTS_EVERY == _FLIGHTS_EVERY - 1:
        fault_free_step = rng.choice([20, 30, 40])
        team = _draw_team_on_flights(rng)
    else:
        fault_free_step = rng.choice([4, 6, 8, 10, 12, 20])
        team = _draw_team_on_routes(rng)
    team |= {"name": "faults", "seed": seed, "adversaries": _draw_adversaries(rng, seed, team)}
    if team["inference"]["accept"] == "contacts" and team["adversaries"] and rng.random() < 0.7:
        team = _with_extra_traitor(rng, team)
    team["events"] = [
        event for agent in team["agents"] for event in _crashes(rng, agent["id"], fault_free_step)
    ]
    scenario = _with_radio_faults(rng, parse_scenario(team))
    passes_check = check(scenario).outcome == Outcome.PASS
    # No suspect route describes a traitor that turns late. That voids convergence, but not safety.
    may_turn_late = not (passes_check and scenario.mission.hypotheses.has_suspect_routes)
    if scenario.spec.has_flights:
        scenario = _with_flight_events(rng, scenario, fault_free_step)
    elif may_turn_late and rng.random() < 0.5:
        adversaries = scenario.truth.adversaries
        late = tuple(replace(a, from_step=rng.randrange(fault_free_step)) for a in adversaries)
        scenario = scenario.with_truth(adversaries=late)
    damage = {
        (start_step, agent): rng.choice(list(Damage)) if rng.random() < 0.5 else Damage.NONE
        for _, agent, start_step in scenario.outages
        if start_step is not None
    }
    return FaultCase(_with_orders(scenario, fault_free_step), fault_free_step, damage, passes_check)


def _draw_team_on_routes(rng: random.Random) -> Document:
    inference = _draw_inference(rng)
    relays = ALGORITHMS[inference["algorithm"]].sends_evidence
    # About as many agents see far as `check` asks for. The rest have to rely on them.
    sources = RULES[inference["rule"]](inference["f"]).quorum
    if not relays:
        sources += inference["f"]
    size = max(2, sources + rng.choice([-1, 0, 1, 1, 1, 1, 1, 1, 1, 2]))
    if relays:
        size += rng.randint(0, 2)  # This leaves room for a second hop.
    ids = rng.sample(range(rng.choice([12, 300, 2**31])), size)
    side = rng.randint(5, 8)
    period = rng.choices(list(_RECTANGLES), weights=[3, 1, 1])[0]
    agents = [_draw_agent(rng, j, side, period, sees_far=n < sources) for n, j in enumerate(ids)]
    team = {
        "steps": _MAX_STEPS,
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
    if rng.random() < 0.2:
        _add_schedule(rng, team, period)
    if not HYPOTHESES[inference["hypotheses"]].subjects_are_agents:
        _add_problem(rng, team, sources=ids[:sources])
    return team


def _draw_inference(rng: random.Random) -> Document:
    hypotheses = rng.choices(["joint", "factored", "open", "named"], weights=[4, 3, 1, 2])[0]
    is_open = HYPOTHESES[hypotheses].allows_any_route
    algorithm = "witness" if is_open else rng.choice(["sdht", "adht", "witness"])
    inference = {
        "f": rng.choices([0, 1, 2], weights=[2, 16, 2])[0],
        "hypotheses": hypotheses,
        "algorithm": algorithm,
        "rule": ALGORITHMS[algorithm].only_rule or rng.choice(list(RULES)),
        "accept": rng.choice(["anyone", "anyone", "contacts"]),
        "encoding": rng.choice(get_args(Encoding)),
        "prior_compromised": rng.choice([0.1, 0.5, 0.5, 0.7]),
    }
    if is_open:
        inference |= {"slack_steps": rng.choice([0, 0, 1]), "slack_cells": rng.choice([0, 0, 1])}
    return inference


def _draw_agent(
    rng: random.Random, agent: int, side: int, period: int, *, sees_far: bool
) -> Document:
    by_cells = rng.random() < 0.15
    draw_route = _draw_cells if by_cells else _draw_rectangle
    return {
        "id": agent,
        "motion": "cells" if by_cells else "waypoints",
        "route": draw_route(rng, side, period),
        "suspect_route": draw_route(rng, side, period),
        "sensor_range": rng.randint(side - 2, side) if sees_far else rng.choice([0, 1, 1, 2]),
        "sensor_sigma": rng.choice([0.3, 0.5, 0.8]),
        "radio_range": rng.randint(side - 3, side) if sees_far else rng.randint(0, side),
    }


def _draw_cells(rng: random.Random, side: int, period: int) -> list[list[int]]:
    return [[rng.randrange(side), rng.randrange(side)] for _ in range(period)]


def _draw_rectangle(rng: random.Random, side: int, period: int) -> list[list[int]]:
    width, height = rng.choice(_RECTANGLES[period])
    x, y = rng.randrange(side - width), rng.randrange(side - height)
    return rng.sample([[x, y], [x + width, y + height]], 2)


def _add_schedule(rng: random.Random, team: Document, period: int) -> None:
    """Replace the radios' ranges by a schedule of links."""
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


def _add_problem(rng: random.Random, team: Document, sources: list[int]) -> None:
    """Replace the sensor by likelihood tables. In the west, the sources tell every pair apart."""
    names = ["a", "b", "c", "d"][: rng.randint(2, 4)]
    side = team["world"]["size"][0]

    def table(rows: list[list[float]], **scope: object) -> Document:
        given = dict(zip(names, rows, strict=True))
        return {**scope, "observations": ["x", "y", "z"], "given": given}

    team["problem"] = {
        "hypotheses": names,
        "truth": rng.choice(names),
        "regions": [{"name": "west", "corners": [[0, 0], [side - 2, side - 1]]}],
        "likelihoods": [
            table(rng.sample(_LIKELIHOODS, len(names)), agents=sources, region="west"),
            table(rng.choices(_LIKELIHOODS[:2], k=len(names))),
        ],
    }
    del team["sensor"]
    for agent in team["agents"]:
        del agent["suspect_route"], agent["sensor_range"], agent["sensor_sigma"]
        if rng.random() < 0.3:
            weights = {name: rng.choice([1, 1, 8]) for name in names}
            agent["prior"] = {name: w / sum(weights.values()) for name, w in weights.items()}


def _draw_team_on_flights(rng: random.Random) -> Document:
    f = rng.choice([1, 1, 2])
    ids = rng.sample(range(rng.choice([12, 300, 2**31])), 2 * f + rng.randint(1, 2))
    team = {
        "steps": _FLIGHT_STEPS,
        "step_seconds": 1,
        "world": {"size": [_SIDE_CELLS, _SIDE_CELLS], "cell_metres": 10},
        "inference": {
            "f": f,
            "hypotheses": "open",
            "algorithm": "witness",
            "accept": "anyone",
            "encoding": rng.choice(get_args(Encoding)),
            "false_verdict_rate": 1e-9,  # A false accusation is then a bug, and not bad luck.
        },
        "radio": {"range": _SIDE_CELLS},
        "drift": {
            "steps": 10,
            "growth": 0.3,
            "metres": 8,
            "height_metres": 5,
            "navigation_metres": 3,
        },
        "agents": [{"id": agent, "flight": _draw_flight(rng)} for agent in ids],
    }
    if rng.random() < 0.5:
        faults = {"miss": rng.choice([0, 0.1]), "clutter": rng.choice([0, 0.02])}
        team["sensor"] = {"range": _SIDE_CELLS, "sigma": rng.choice([0.3, 1]), **faults}
    return team


def _draw_flight(rng: random.Random, north_cells: int = 0) -> Document:
    def place() -> list[float]:
        return [round(rng.uniform(3, _MISSION_CELLS), 2) + shift for shift in (0, north_cells)]

    legs: list[Document] = [{"altitude_metres": rng.randint(8, 20)}]
    for _ in range(rng.randint(2, 5)):
        legs.append({"to": place(), "altitude_metres": rng.randint(8, 30)})
        if rng.random() < 0.3:
            legs[-1] |= {"hold_seconds": rng.randint(1, 15), "radius_metres": rng.choice([0, 25])}
    flight = {"home": place(), "speed": 15, "launch_seconds": rng.choice([0, 10]), "legs": legs}
    if rng.random() < 0.5:
        return flight | {"repeat_from": 1}
    return flight | {"legs": [*legs, {"altitude_metres": 0}]}


def _draw_adversaries(rng: random.Random, seed: int, team: Document) -> list[Document]:
    """Return up to f adversaries. There are mostly f, and they often collude."""
    ids, f = [agent["id"] for agent in team["agents"]], team["inference"]["f"]
    # The last agent is the likeliest to need its peers, so it tests most while it is good.
    candidates = ids[:-1] if rng.random() < 0.8 else ids
    traitors = rng.sample(candidates, f if rng.random() < 0.9 else rng.randint(0, f))
    framed = rng.sample(ids, rng.randint(0, 2))
    attacks = get_args(Attack)
    first = attacks[seed % len(attacks)]  # Seeds take them in turn, so that a few cover them all.
    chosen = [first, *(rng.choice([first, rng.choice(attacks)]) for _ in traitors[1:])]
    problem = team.get("problem")
    lie = {"claim": rng.choice(problem["hypotheses"])} if problem else {"accuse": framed}
    return [
        {"agent": j, "attack": attack, **lie} for j, attack in zip(traitors, chosen, strict=False)
    ]


def _with_extra_traitor(rng: random.Random, team: Document) -> Document:
    """Add a traitor beyond f, which stays in a corner and lends its key to the first.

    The team is left as it was if some good agent would then have over f traitors as contacts.
    """
    larger = copy.deepcopy(team)
    model = rng.choice(larger["agents"])
    extra = min(set(range(len(team["agents"]) + 1)) - {agent["id"] for agent in team["agents"]})
    changes = {"id": extra, "route": [[0, team["world"]["size"][1] - 1]], "radio_range": 0}
    larger["agents"].append({key: changes.get(key, value) for key, value in model.items()})
    larger["adversaries"][0]["attack"] = "wormhole"
    larger["adversaries"].append({"agent": extra, "attack": "wormhole"})
    scenario = parse_scenario(larger)
    traitors = scenario.compromised_at(0)
    most = max(len(scenario.mission.contacts_of(j) & traitors) for j in scenario.good_agents)
    return larger if most <= scenario.spec.inference.f else team


def _crashes(rng: random.Random, agent: int, fault_free_step: int) -> Iterator[Document]:
    """Yield the events that kill and restart one agent, the last time at the fault-free step."""
    step = 0
    while (step := step + 1 + int(rng.expovariate(1 / fault_free_step))) < fault_free_step:
        yield {"step": step, "action": "kill", "agent": agent}
        step = min(fault_free_step, step + rng.choice([0, 0, 1, 2, 5, 10]))
        yield {"step": step, "action": "start", "agent": agent}
    yield {"step": fault_free_step, "action": "kill", "agent": agent}
    yield {"step": fault_free_step, "action": "start", "agent": agent}


def _with_radio_faults(rng: random.Random, scenario: Scenario) -> Scenario:
    def up_to(most: float) -> float:
        return rng.choice([0.0, round(rng.uniform(0, most), 3), most])

    mission, step_ms = scenario.mission, scenario.spec.step_seconds * 1000
    chunk_bytes = math.ceil(mission.payload_bytes / rng.choice([1, 1, 1, 2, 4]))
    frame_bytes = smallest_frame_bytes(max(mission.ids), _MAX_STEPS) + chunk_bytes
    impairments = replace(
        scenario.truth.radio,
        loss=up_to(_MAX_LOSS),
        duplicate=up_to(0.3),
        corrupt=up_to(0.1),
        delay_ms=up_to(step_ms / 2),
        jitter_ms=up_to(4 * step_ms),
    )
    radio = replace(scenario.spec.radio, frame_bytes=frame_bytes)
    return scenario.with_mission(radio=radio).with_truth(radio=impairments)


def _with_flight_events(rng: random.Random, scenario: Scenario, fault_free_step: int) -> Scenario:
    """Send the traitors away, cut one agent off until the faults stop, and call a good one home."""
    adversaries = tuple(
        replace(adversary, from_step=rng.randrange(fault_free_step), route=(_FAR_CORNER,))
        for adversary in scenario.truth.adversaries
    )
    cut_off = rng.choice(scenario.mission.ids)
    events = [
        PartitionEvent(step=rng.randrange(1, fault_free_step), groups=((cut_off,),)),
        HealEvent(step=fault_free_step),
        *_return_home(scenario, rng.choice(scenario.good_agents), rng.randint(15, 60)),
    ]
    return scenario.with_truth(adversaries=adversaries, events=(*scenario.truth.events, *events))


def _return_home(scenario: Scenario, agent: int, first_step: int) -> Iterator[Event]:
    """Yield the fixes of a vehicle that pauses, flies straight home and lands."""
    flight, cell_metres = scenario.mission.corridors[agent].flight, scenario.spec.cell_metres
    legs = (LegSpec(hold_seconds=12), LegSpec(to=flight.home), LegSpec(altitude_metres=0))
    here = World(scenario).position(agent, first_step)
    way_home = SimulatedFlight(replace(flight, legs=legs, repeat_from=None), cell_metres, here)
    for step in range(first_step, scenario.spec.steps + 1):
        position = way_home.at(step - first_step)
        to = position.in_cells(cell_metres)
        yield FixEvent(step=step, agent=agent, to=to, altitude_metres=position.z)


def _with_orders(scenario: Scenario, fault_free_step: int) -> Scenario:
    """Add the operator's orders to some scenarios. They have a random stream of their own.

    An order is handed to a single good agent if the good ones can pass it on among themselves.
    """
    spec, mission = scenario.spec, scenario.mission
    rng = random.Random(f"orders {scenario.truth.seed}")
    if rng.random() >= (0.7 if spec.has_flights else 0.3):
        return scenario
    can_relay = _good_agents_are_connected(scenario)

    def order(action: str, agent: int, earliest: int = 1) -> Document:
        event = {"step": rng.randrange(earliest, fault_free_step), "action": action, "agent": agent}
        return {**event, "via": rng.choice(scenario.good_agents)} if can_relay else event

    events = []
    if spec.sensor or not spec.has_flights:  # Otherwise only a traitor's own claims can expose it.
        traitors = sorted(scenario.compromised_at(spec.steps))
        events += [order("revoke", agent) for agent in traitors if rng.random() < 0.4]
    if spec.has_flights:
        going_home = {e.subject for e in scenario.truth.events if isinstance(e, FixEvent)}
        free = [agent for agent in scenario.good_agents if agent not in going_home]
        moved, retasked = rng.choice(free), rng.choice(free)
        far_off = {"to": list(_FAR_CORNER), "altitude_metres": 20}
        events += [
            {"step": 1, "action": "move", "agent": moved, **far_off},
            {"step": _RELEASE_STEP, "action": "release", "agent": moved},
            order("excuse", rng.choice(free)),
            order("reinstate", moved, _RELEASE_STEP),
        ]
        if rng.random() < 0.7:
            flight = _draw_flight(rng, north_cells=_MISSION_CELLS)
            flight["home"] = list(mission.corridors[retasked].flight.home)
            events.append(order("retask", retasked, _RELEASE_STEP) | {"flight": flight})
    elif mission.hypotheses.subjects_are_agents:
        actions = ["reinstate", "excuse"] if mission.hypotheses.allows_any_route else ["reinstate"]
        for _ in range(rng.randint(1, 3)):
            events.append(order(rng.choice(actions), rng.choice(mission.ids)))
    return scenario.with_truth(events=(*scenario.truth.events, *map(parse_event, events)))


def _good_agents_are_connected(scenario: Scenario) -> bool:
    """Return whether every good agent hears every other, directly or through good ones."""
    good = set(scenario.good_agents)
    heard = {agent: {agent, *(scenario.mission.contacts_of(agent) & good)} for agent in good}
    for between in good:
        for senders in heard.values():
            if between in senders:
                senders |= heard[between]
    return all(senders == good for senders in heard.values())
