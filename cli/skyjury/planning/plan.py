"""`skyjury plan` adds detours to a scenario's routes until it passes `check`.

It searches first for routes that converge within the mission, and then for routes that converge at
all. Its last resort is a rendezvous, at which the whole team is at or beside one cell once a lap.
There everyone sees and hears everyone, which meets every condition. A rendezvous needs no search,
so it works on a grid of any size, but it makes all laps as long as the longest.
"""

import statistics
from typing import NamedTuple

from msgspec.structs import replace

from agentd.common.errors import SkyjuryError
from agentd.common.geometry import Cell, distance
from agentd.mission.plugins import plugin_rule, plugin_sensor
from agentd.mission.routes import Route
from agentd.mission.spec import MissionSpec
from radio_emulator.scenario import Scenario
from skyjury.planning.check import check_routes
from skyjury.planning.conditions import Outcome, condition_of
from skyjury.planning.search import Detour, FiniteHorizonObjective, RouteDraft, search

_MAX_AGENTS = 200


class NoPlan(SkyjuryError):
    """No routes can pass, or none were found."""


class Plan(NamedTuple):
    """A plan holds a scenario whose routes suffice, and says whether that took a rendezvous."""

    scenario: Scenario
    is_rendezvous: bool = False


def plan(scenario: Scenario, searches: int = 4) -> Plan:
    """Return the shortest plan of several searches. Neither the seed nor the truth affects it."""
    if not scenario.spec.has_flights and check_routes(scenario).outcome == Outcome.PASS:
        return Plan(scenario)
    if reason := why_no_plan(scenario):
        raise NoPlan(reason)
    original = _drafts_of(scenario)
    last_resort = _rendezvous(original)
    for drafts in sorted([*search(scenario, original, searches), last_resort], key=_cost):
        amended = _with_drafts(scenario, drafts)
        if (finding := check_routes(amended)).outcome == Outcome.PASS:
            return Plan(amended, is_rendezvous=drafts is last_resort)
    reason = (finding.faults + finding.doubts)[0]
    raise NoPlan(f"found no routes that pass: at best, {reason}; try longer ranges")


def with_rendezvous(scenario: Scenario) -> Scenario:
    """Return the scenario with a rendezvous, so that the team learns all it can in each lap."""
    return _with_drafts(scenario, _rendezvous(_drafts_of(scenario)))


def why_no_plan(scenario: Scenario) -> str | None:
    """Return why `plan` refuses the scenario without a search, or None if it does not."""
    if reason := _why_unsupported(scenario.spec):
        return f"cannot amend this team: {reason}"
    if scenario.mission.hypotheses.has_suspect_routes:
        for agent, vehicle in scenario.mission.vehicles.items():
            if not any(Route.legs_apart_from(*vehicle.routes)):
                return (
                    f"no routes can work: agent {agent}'s suspect route is its route, so no sensor "
                    "can tell them apart; give it one that differs"
                )
    if reason := condition_of(scenario).why_impossible():
        return f"no routes can work: {reason}"
    return None


def converges_in_time(scenario: Scenario) -> bool:
    """Return whether every meeting that convergence needs happens within the mission's steps."""
    drafts = _drafts_of(scenario)
    laps_fit = all(2 * draft.planned.period <= scenario.spec.steps for draft in drafts)
    return laps_fit and not FiniteHorizonObjective(scenario, drafts).shortfall()


def _why_unsupported(spec: MissionSpec) -> str | None:
    if not (spec.inference.hypotheses_class.subjects_are_agents and spec.radio.uses_distance):
        return "detours are not planned for likelihood tables, or a schedule or table of links"
    if spec.has_flights:
        return "detours are not planned for flights; change the missions in your ground station"
    if any(agent.motion == "cells" for agent in spec.agents):
        return 'detours are added to waypoints, and not to a route with motion = "cells"'
    if name := plugin_rule(spec) or plugin_sensor(spec):
        return f"nothing can be proven of {name}; plan the routes without it"
    if len(spec.agents) > _MAX_AGENTS:
        return f"the search takes at most {_MAX_AGENTS} agents; `check` says which to move"
    return None


def _cost(drafts: list[RouteDraft]) -> tuple[int, int]:
    return sum(d.lap_length for d in drafts), sum(len(d.detours) for d in drafts)


def _drafts_of(scenario: Scenario) -> list[RouteDraft]:
    return [RouteDraft(agent, scenario.spec.grid_size) for agent in scenario.mission.spec.agents]


def _with_drafts(scenario: Scenario, drafts: list[RouteDraft]) -> Scenario:
    """Apply the drafts, also to any adversary whose `route` is its agent's suspect route."""
    by_id = {draft.original.id: draft for draft in drafts}
    adversaries = tuple(
        replace(adversary, route=by_id[adversary.agent].agent.suspect_route)
        if adversary.route == by_id[adversary.agent].original.suspect_route
        else adversary
        for adversary in scenario.truth.adversaries
    )
    agents = tuple(by_id[agent.id].agent for agent in scenario.spec.agents)
    return scenario.with_mission(agents=agents).with_truth(adversaries=adversaries)


def _rendezvous(drafts: list[RouteDraft]) -> list[RouteDraft]:
    """Send everyone to the median waypoint, and pad the laps so that all are there together."""
    waypoints = [cell for draft in drafts for cell in draft.original_route]
    x, y = (statistics.median_low(axis) for axis in zip(*waypoints, strict=True))
    visits = [_visiting((x, y), draft) for draft in drafts]
    arrivals = [_arrival_step(visit) for visit in visits]
    # A trip out and back takes an even number of steps, so some are a cell away at the meeting.
    waits = [(max(arrivals) - arrival) // 2 * 2 for arrival in arrivals]
    length = max(visit.lap_length + wait for visit, wait in zip(visits, waits, strict=True))
    return [
        visit.with_detours(
            *visit.detours,
            *_padding(visit, wait),
            *_padding(visit, length - visit.lap_length - wait),
        )
        for visit, wait in zip(visits, waits, strict=True)
    ]


def _visiting(hub: Cell, draft: RouteDraft) -> RouteDraft:
    """Return the draft with the shortest single detour to the hub."""
    visits = (draft.with_detours(Detour(after, hub)) for after in range(len(draft.original_route)))
    return min(visits, key=lambda visit: visit.lap_length)


def _arrival_step(visit: RouteDraft) -> int:
    path = [visit.start, *visit.route[: visit.detours[0].after + 2]]
    return sum(map(distance, path, path[1:]))


def _padding(visit: RouteDraft, steps: int) -> list[Detour]:
    """Return trips from the hub and back that last that many steps. A vehicle cannot pause."""
    hub = visit.detours[0]
    x, y = hub.cell
    width, height = visit.grid_size
    far_x = 0 if 2 * x >= width else width - 1
    far_y = 0 if 2 * y >= height else height - 1
    detours = []
    while out := min(steps // 2, distance(hub.cell, (far_x, far_y))):
        along_x = min(out, abs(far_x - x))
        turn = (_towards(x, far_x, along_x), _towards(y, far_y, out - along_x))
        detours += [Detour(hub.after, turn), hub]
        steps -= 2 * out
    return detours


def _towards(here: int, there: int, cells: int) -> int:
    return here + cells if there > here else here - cells
