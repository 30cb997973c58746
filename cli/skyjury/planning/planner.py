"""`skyjury plan`: the same scenario, with detours that make it pass `check`."""

import numpy as np
from msgspec.structs import replace

from agentd.dice import Dice, Stream
from agentd.errors import SkyjuryError
from radio_emulator.scenario import Scenario
from skyjury.planning.conditions import Outcome, check, obstacle
from skyjury.planning.patrol import Patrol
from skyjury.planning.rendezvous import rendezvous
from skyjury.planning.search import search

_SEARCHES = 4


class NoPlan(SkyjuryError):
    """No routes can pass, or none were found."""


def plan(scenario: Scenario, searches: int = _SEARCHES) -> Scenario:
    """The shortest of several searches. The result depends on neither the seed nor the truth."""
    finding = check(scenario)
    if finding.outcome == Outcome.PASS:
        return scenario
    if reason := obstacle(scenario) or _undetectable(scenario):
        raise NoPlan(f"no routes can work: {reason}")
    patrols = [Patrol(agent, scenario.world.size) for agent in scenario.mission.spec.agents]
    drafts = [search(scenario, patrols, _dice(attempt)) for attempt in range(searches)]
    for draft in sorted([*drafts, rendezvous(patrols)], key=_cost):
        amended = _flying(scenario, draft)
        if (finding := check(amended)).outcome == Outcome.PASS:
            return amended
    lack = (finding.faults + finding.doubts)[0]
    raise NoPlan(f"found no routes that pass: at best, {lack}; try longer ranges")


def _undetectable(scenario: Scenario) -> str | None:
    for agent, vehicle in scenario.mission.vehicles.items():
        if not any(vehicle.planned.legs_apart_from(vehicle.suspect)):
            return (
                f"agent {agent}'s suspect route is its route, so no sensor can tell them apart; "
                "give it one that differs"
            )
    return None


def _dice(attempt: int) -> np.random.Generator:
    return Dice(0, Stream.PLANS).roll(attempt)


def _cost(patrols: list[Patrol]) -> tuple[int, int]:
    return sum(p.lap_cells for p in patrols), sum(len(p.detours) for p in patrols)


def _flying(scenario: Scenario, patrols: list[Patrol]) -> Scenario:
    by_id = {patrol.original.id: patrol for patrol in patrols}
    # An adversary that spells out its suspect route goes on flying that.
    adversaries = tuple(
        replace(adversary, route=patrol.agent.suspect_route)
        if adversary.route == (patrol := by_id[adversary.agent]).original.suspect_route
        else adversary
        for adversary in scenario.adversaries
    )
    agents = tuple(by_id[agent.id].agent for agent in scenario.agents)
    return replace(scenario, agents=agents, adversaries=adversaries)
