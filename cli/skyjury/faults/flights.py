"""Teams on flights for the fault simulator: how one is drawn, and what must hold for it.

Every mission lies in the west of the grid, and each traitor makes for the far corner, which
no corridor reaches. Good vehicles drift, and one may pause and fly home. Every radio reaches the
whole grid, so gaps in hearing come from partitions, losses and crashes.
"""

import random
from collections.abc import Iterator, Mapping
from typing import get_args

from msgspec.structs import replace

from agentd.agent.node import Node
from agentd.agent.report import FlightStatus
from agentd.common.schema import Document
from agentd.inference.verdicts import Verdict
from agentd.mission.flight_plan import LegSpec
from agentd.mission.trajectory import SimulatedFlight
from agentd.protocol.messages import Encoding
from radio_emulator.events import (
    Event,
    FixEvent,
    HealEvent,
    PartitionEvent,
    ReinstateEvent,
    RetaskEvent,
)
from radio_emulator.scenario import Scenario
from radio_emulator.world import World
from skyjury.faults.invariants import Invariant, Violation

FLIGHT_STEPS = 130
"""A traitor turns by step 40, takes under a minute to reach the corner, and is then found out."""

_SIDE_CELLS, _MISSION_CELLS, FAR_CORNER = 60, 20, (58, 58)
# These attacks send no true claim, or let an accomplice's message without one get there first.
_HIDING_ATTACKS = "silent", "forge", "replay", "garbage", "wormhole", "false-claim"


def draw_team_on_flights(rng: random.Random) -> Document:
    f = rng.choice([1, 1, 2])
    ids = rng.sample(range(rng.choice([12, 300, 2**31])), 2 * f + rng.randint(1, 2))
    team = {
        "steps": FLIGHT_STEPS,
        "step_seconds": 1,
        "world": {"size": [_SIDE_CELLS, _SIDE_CELLS], "cell_metres": 10},
        "inference": {
            "f": f,
            "hypotheses": "open",
            "algorithm": "witness",
            "accept": "anyone",
            "encoding": rng.choice(get_args(Encoding)),
            "false_verdict_rate": 1e-9,  # So that a false accusation is a bug, and not bad luck.
        },
        "radio": {"range": _SIDE_CELLS},
        "drift": {
            "steps": 10,
            "growth": 0.3,
            "metres": 8,
            "height_metres": 5,
            "navigation_metres": 3,
        },
        "agents": [{"id": agent, "flight": draw_flight(rng)} for agent in ids],
    }
    if rng.random() < 0.5:
        faults = {"miss": rng.choice([0, 0.1]), "clutter": rng.choice([0, 0.02])}
        team["sensor"] = {"range": _SIDE_CELLS, "sigma": rng.choice([0.3, 1]), **faults}
    return team


def draw_flight(rng: random.Random, north_cells: int = 0) -> Document:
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


def with_flight_events(rng: random.Random, scenario: Scenario, calm_step: int) -> Scenario:
    """Send the traitors away, cut one agent off until the calm, and call a good one home."""
    adversaries = tuple(
        replace(adversary, from_step=rng.randrange(calm_step), route=(FAR_CORNER,))
        for adversary in scenario.truth.adversaries
    )
    alone = ((rng.choice(scenario.mission.ids),),)
    events = [
        PartitionEvent(step=rng.randrange(1, calm_step), groups=alone),
        HealEvent(step=calm_step),
        *_return_home(scenario, rng.choice(scenario.good_agents), rng.randint(15, 60)),
    ]
    return scenario.with_truth(adversaries=adversaries, events=(*scenario.truth.events, *events))


def _return_home(scenario: Scenario, agent: int, first_step: int) -> Iterator[Event]:
    """Yield the fixes of a vehicle that pauses, flies straight home and lands."""
    flight, cell_metres = scenario.mission.corridors[agent].flight, scenario.spec.cell_metres
    legs = LegSpec(hold_seconds=12), LegSpec(to=flight.home), LegSpec(altitude_metres=0)
    here = World(scenario).position_in_metres(agent, first_step)
    way_home = SimulatedFlight(replace(flight, legs=legs, repeat_from=None), cell_metres, here)
    for step in range(first_step, scenario.spec.steps + 1):
        position = way_home.at(step - first_step)
        to = position.in_cells(cell_metres)
        yield FixEvent(step=step, agent=agent, to=to, altitude_metres=position.z)


def judge_flights(scenario: Scenario, step: int, nodes: Mapping[int, Node]) -> Iterator[Violation]:
    """Yield the violations in the good agents' verdicts and statuses, after a step."""
    traitors = scenario.compromised_at(step)
    exposed = {
        adversary.agent
        for adversary in scenario.truth.adversaries
        if scenario.spec.sensor or adversary.attack not in _HIDING_ATTACKS
    }
    # A good vehicle that has made a detour, or has a new mission, may be accused by an agent that
    # lacks the order which says so.
    needed = {
        (e.subject, e.action)
        for e in scenario.truth.events
        if isinstance(e, ReinstateEvent | RetaskEvent)
    }
    for agent in nodes.keys() & scenario.good_agents:
        node = nodes[agent]
        accused = {j for j, verdict in node.verdicts.items() if verdict == Verdict.ACCUSED}
        statuses = node.flights.statuses
        held = {(each.order.agent, each.order.action.value) for each in node.orders.held.values()}
        for j in accused - traitors - {subject for subject, _ in needed - held}:
            detail = f"agent {agent} accuses good agent {j}: {node.grounds[j].reason}"
            yield Violation(Invariant.NO_FALSE_ACCUSATION, detail)
        if accused != {j for j in statuses if statuses[j] == FlightStatus.OFF_MISSION}:
            detail = f"agent {agent} accuses {sorted(accused)}, but its statuses are {statuses}"
            yield Violation(Invariant.DETECTION, detail)
        if step == scenario.spec.steps and (escaped := exposed - accused):
            detail = f"agent {agent} does not accuse agent {min(escaped)}, which is far off"
            yield Violation(Invariant.DETECTION, detail)
