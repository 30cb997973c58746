"""`skyjury plan`: the same scenario, with detours that make it pass `check`."""

import statistics
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from agentd.common.errors import SkyjuryError
from agentd.common.geometry import Cell, distance
from agentd.common.rng import KeyedRng, RandomStream
from agentd.mission.plugins import plugin_rule, plugin_sensor
from agentd.mission.routes import Route
from agentd.mission.spec import MissionSpec
from radio_emulator.scenario import Scenario
from skyjury.planning.check import check_routes, why_impossible
from skyjury.planning.conditions import Outcome
from skyjury.planning.search import Appraisal, Detour, InTheLimit, InTime, Patrol, search

# MERGED:
# The plan of last resort: once a lap, the whole team is at one cell, or beside it.
#
# There everyone sees and hears everyone, which meets every condition. It needs no search, so it
# works
# on a grid of any size, but all laps become as long as the longest.


def rendezvous(patrols: list[Patrol]) -> list[Patrol]:
    waypoints = [cell for patrol in patrols for cell in patrol.original_route]
    x, y = (statistics.median_low(axis) for axis in zip(*waypoints, strict=True))
    visits = [_calling_at((x, y), patrol) for patrol in patrols]
    arrivals = [_arrival(visit) for visit in visits]
    # A way out and back takes an even number of steps, so some are a cell away at the meeting.
    waits = [(max(arrivals) - arrival) // 2 * 2 for arrival in arrivals]
    lap_cells = max(visit.lap_cells + wait for visit, wait in zip(visits, waits, strict=True))
    return [
        visit.via(
            *visit.detours,
            *_circling(visit, wait),
            *_circling(visit, lap_cells - visit.lap_cells - wait),
        )
        for visit, wait in zip(visits, waits, strict=True)
    ]


def _calling_at(hub: Cell, patrol: Patrol) -> Patrol:
    visits = (patrol.via(Detour(after, hub)) for after in range(len(patrol.original_route)))
    return min(visits, key=lambda visit: visit.lap_cells)


def _arrival(visit: Patrol) -> int:
    way = [visit.start, *visit.route[: visit.detours[0].after + 2]]
    return sum(map(distance, way, way[1:]))


def _circling(visit: Patrol, steps: int) -> list[Detour]:
    """Out from the hub and back, for that many steps. A vehicle never pauses."""
    hub = visit.detours[0]
    (x, y), (width, height) = hub.cell, visit.grid_size
    far_x, far_y = (0 if 2 * x >= width else width - 1), (0 if 2 * y >= height else height - 1)
    detours = []
    while out := min(steps // 2, distance(hub.cell, (far_x, far_y))):
        along_x = min(out, abs(far_x - x))
        turn = _towards(x, far_x, along_x), _towards(y, far_y, out - along_x)
        detours += [Detour(hub.after, turn), hub]
        steps -= 2 * out
    return detours


def _towards(here: int, there: int, cells: int) -> int:
    return here + cells if there > here else here - cells


# MERGED:
# `skyjury plan`: the same scenario, with detours that make it pass `check`.

_SEARCHES = 4
_MOST_AGENTS = 200


class NoPlan(SkyjuryError):
    """No routes can pass, or none were found."""


class Plan(NamedTuple):
    scenario: Scenario
    is_rendezvous: bool = False


def plan(scenario: Scenario, searches: int = _SEARCHES) -> Plan:
    """The shortest of several searches. The result depends on neither the seed nor the truth."""
    if not scenario.spec.has_flights and check_routes(scenario).outcome == Outcome.PASS:
        return Plan(scenario)
    if reason := why_unplannable(scenario.spec):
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


def why_unplannable(spec: MissionSpec) -> str | None:
    """What it has that the search knows nothing of."""
    if spec.problem or not spec.radio.uses_distance:
        return "detours are not planned for likelihood tables, or a schedule or table of links"
    if spec.has_flights:
        return "detours are not planned for flights; change the missions in your ground station"
    if any(agent.motion == "cells" for agent in spec.agents):
        return 'detours are added to waypoints, and not to a route with motion = "cells"'
    if name := plugin_rule(spec) or plugin_sensor(spec):
        return f"nothing can be proven of {name}; plan the routes without it"
    if len(spec.agents) > _MOST_AGENTS:
        return f"the search takes at most {_MOST_AGENTS} agents; `check` says which to move"
    return None


def why_hopeless(scenario: Scenario) -> str | None:
    """Why no detours could make it pass, if that is certain."""
    is_open = scenario.spec.inference.hypotheses == "open"
    for agent, vehicle in scenario.mission.vehicles.items():
        if not is_open and not any(Route.legs_apart_from(*vehicle.routes)):
            return (
                f"agent {agent}'s suspect route is its route, so no sensor can tell them apart; "
                "give it one that differs"
            )
    return why_impossible(scenario)


def is_timely(scenario: Scenario) -> bool:
    """Whether all that convergence needs happens within the mission's steps."""
    patrols = _patrols(scenario)
    laps_fit = all(2 * patrol.planned.period <= scenario.spec.steps for patrol in patrols)
    return laps_fit and not InTime(scenario, patrols).shortfall()


def _searched(scenario: Scenario, patrols: list[Patrol], searches: int) -> list[list[Patrol]]:
    """Plans that work in time, if there are any, and otherwise one for the limit."""
    found: list[Appraisal] = []
    for attempt in range(searches):
        found.append(search(InTime(scenario, patrols), _rng(attempt)))
        if found[-1].shortfall() > len(patrols):
            break  # other draws will not close so wide a gap
    timely = [appraisal for appraisal in found if not appraisal.shortfall()]
    drafts = timely or [*found, search(InTheLimit(scenario, patrols), _rng(0))]
    return [appraisal.patrols for appraisal in drafts]


def _patrols(scenario: Scenario) -> list[Patrol]:
    return [Patrol(agent, scenario.spec.grid_size) for agent in scenario.mission.spec.agents]


def _rng(attempt: int) -> np.random.Generator:
    return KeyedRng(0, RandomStream.PLANS).generator(attempt)


def _cost(patrols: list[Patrol]) -> tuple[int, int]:
    return sum(p.lap_cells for p in patrols), sum(len(p.detours) for p in patrols)


def _flying(scenario: Scenario, patrols: list[Patrol]) -> Scenario:
    by_id = {patrol.original.id: patrol for patrol in patrols}
    # An adversary that spells out its suspect route goes on flying that.
    adversaries = tuple(
        replace(adversary, route=patrol.agent.suspect_route)
        if adversary.route == (patrol := by_id[adversary.agent]).original.suspect_route
        else adversary
        for adversary in scenario.truth.adversaries
    )
    agents = tuple(by_id[agent.id].agent for agent in scenario.spec.agents)
    return scenario.with_mission(agents=agents).with_truth(adversaries=adversaries)
