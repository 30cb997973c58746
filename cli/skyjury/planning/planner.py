"""`skyjury plan`: the same scenario, with detours that make it pass `check`."""

from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from agentd.basics.dice import Dice, Stream
from agentd.basics.errors import SkyjuryError
from agentd.mission.plans.routes import Route
from agentd.mission.plugins import own_rule, own_sensor
from radio_emulator.scenario import Scenario
from skyjury.planning.appraisal import Appraisal, InTheLimit, InTime
from skyjury.planning.conditions import check_routes, obstacle
from skyjury.planning.finding import Outcome
from skyjury.planning.patrol import Patrol
from skyjury.planning.rendezvous import rendezvous
from skyjury.planning.search import search

_SEARCHES = 4
_MOST_AGENTS = 200


class NoPlan(SkyjuryError):
    """No routes can pass, or none were found."""


class Plan(NamedTuple):
    scenario: Scenario
    is_rendezvous: bool = False


def plan(scenario: Scenario, searches: int = _SEARCHES) -> Plan:
    """The shortest of several searches. The result depends on neither the seed nor the truth."""
    if not scenario.has_flights and check_routes(scenario).outcome == Outcome.PASS:
        return Plan(scenario)
    if reason := why_unplannable(scenario):
        raise NoPlan(f"cannot amend this team: {reason}")
    if reason := why_hopeless(scenario):
        raise NoPlan(f"no routes can work: {reason}")
    patrols = _patrols(scenario)
    last_resort = rendezvous(patrols)
    for draft in sorted([*_searched(scenario, patrols, searches), last_resort], key=_cost):
        amended = _flying(scenario, draft)
        if (finding := check_routes(amended)).outcome == Outcome.PASS:
            return Plan(amended, is_rendezvous=draft is last_resort)
    lack = (finding.faults + finding.doubts)[0]
    raise NoPlan(f"found no routes that pass: at best, {lack}; try longer ranges")


def with_rendezvous(scenario: Scenario) -> Scenario:
    """Much more flight, but the team learns all that it can in each lap."""
    return _flying(scenario, rendezvous(_patrols(scenario)))


def why_unplannable(scenario: Scenario) -> str | None:
    """What it has that the search knows nothing of."""
    if scenario.problem or not scenario.radio.goes_by_distance:
        return "detours are not planned for likelihood tables, or a schedule or table of links"
    if scenario.has_flights:
        return "detours are not planned for flights; change the missions in your ground station"
    if any(agent.motion == "cells" for agent in scenario.agents):
        return 'detours are added to waypoints, and not to a route with motion = "cells"'
    if name := own_rule(scenario) or own_sensor(scenario):
        return f"nothing can be proven of {name}; plan the routes without it"
    if len(scenario.agents) > _MOST_AGENTS:
        return f"the search takes at most {_MOST_AGENTS} agents; `check` says which to move"
    return None


def why_hopeless(scenario: Scenario) -> str | None:
    """Why no detours could make it pass, if that is certain."""
    is_open = scenario.inference.hypotheses == "open"
    for agent, vehicle in scenario.mission.vehicles.items():
        if not is_open and not any(Route.legs_apart_from(*vehicle.routes)):
            return (
                f"agent {agent}'s suspect route is its route, so no sensor can tell them apart; "
                "give it one that differs"
            )
    return obstacle(scenario)


def is_timely(scenario: Scenario) -> bool:
    """Whether all that convergence needs happens within the mission's steps."""
    patrols = _patrols(scenario)
    laps_fit = all(2 * patrol.planned.period <= scenario.steps for patrol in patrols)
    return laps_fit and not InTime(scenario, patrols).shortfall()


def _searched(scenario: Scenario, patrols: list[Patrol], searches: int) -> list[list[Patrol]]:
    """Plans that work in time, if there are any, and otherwise one for the limit."""
    found: list[Appraisal] = []
    for attempt in range(searches):
        found.append(search(InTime(scenario, patrols), _dice(attempt)))
        if found[-1].shortfall() > len(patrols):
            break  # other dice will not close so wide a gap
    timely = [appraisal for appraisal in found if not appraisal.shortfall()]
    drafts = timely or [*found, search(InTheLimit(scenario, patrols), _dice(0))]
    return [appraisal.patrols for appraisal in drafts]


def _patrols(scenario: Scenario) -> list[Patrol]:
    return [Patrol(agent, scenario.grid_size) for agent in scenario.mission.spec.agents]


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
