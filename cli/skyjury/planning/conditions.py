"""`skyjury check`: the conditions under which every good agent converges. See docs/planning.md.

Nothing here reads the adversaries, whom an operator does not know. A pass holds whichever f agents
are compromised, and whatever they send.
"""

import math
from dataclasses import dataclass, field
from enum import StrEnum

import numpy as np
from numpy.typing import NDArray

from agentd.cells import within
from agentd.inference.baselines import BASELINES
from agentd.inference.beliefs import Mask
from agentd.inference.rules import RULES
from agentd.mission.model import Mission
from agentd.mission.routes import ever_meet
from radio_emulator.scenario import Scenario

SEARCH_STEPS = 200_000

_QUICK_SEARCH_STEPS = 10_000
_QUICK_LEGS, _QUICK_LAP_STEPS = 1000, 2_000_000  # in all of a team's laps
_STEPS_AT_ONCE = 10_000


class Outcome(StrEnum):
    PASS = "pass"
    FAIL = "fail"
    NOT_PROVEN = "not proven"


@dataclass(frozen=True)
class Finding:
    faults: list[str] = field(default_factory=list)
    """What is certainly missing, the most general first."""
    doubts: list[str] = field(default_factory=list)
    """What could be neither shown nor ruled out."""

    @property
    def outcome(self) -> Outcome:
        if self.faults:
            return Outcome.FAIL
        return Outcome.NOT_PROVEN if self.doubts else Outcome.PASS


def check(scenario: Scenario, search_steps: int = SEARCH_STEPS) -> Finding:
    """`search_steps` bounds SDHT's search for a step at which enough peers are in range."""
    if fault := _blindness(scenario):
        return Finding([fault])
    algorithm = scenario.inference.algorithm
    if algorithm == "local":
        return Finding(_blind_spots(scenario.mission))
    if algorithm in BASELINES:
        return _of_an_average(scenario)
    contacts = _contacts(scenario)
    if faults := _shortfalls(scenario, contacts):
        return Finding(_causes(scenario) + faults)
    return _at_one_step(scenario, contacts, search_steps) if algorithm == "sdht" else Finding()


def quick_check(scenario: Scenario) -> Finding | None:
    """As `check`, with a short search. None if the routes are so long that it would be slow."""
    routes = [vehicle.planned for vehicle in scenario.mission.vehicles.values()]
    legs, steps = sum(len(r.lap) for r in routes), sum(r.period for r in routes)
    if legs > _QUICK_LEGS or steps > _QUICK_LAP_STEPS:
        return None
    return check(scenario, _QUICK_SEARCH_STEPS)


def sources_needed(scenario: Scenario) -> int:
    """The quorum, and f more: that many of them may be compromised and stay silent."""
    inference = scenario.inference
    return RULES[inference.rule](inference.f).quorum + inference.f


def can_rely_on_peers(scenario: Scenario) -> bool:
    """If not, only an agent that is itself a source for everyone converges."""
    return (
        scenario.inference.algorithm != "local"
        and _radio_works(scenario)
        and _most_sources(scenario) >= sources_needed(scenario)
    )


def obstacle(scenario: Scenario) -> str | None:
    """Why no routes at all could pass, if that is so."""
    if scenario.inference.algorithm in BASELINES.keys() - {"local"}:
        return f"{scenario.inference.algorithm} is a baseline, and nothing is proven of it"
    if fault := _blindness(scenario):
        return fault
    if scenario.sensor.observe_self or can_rely_on_peers(scenario):
        return None
    return next(iter(_causes(scenario)), "no agent reads itself; set sensor.observe_self = true")


def _blindness(scenario: Scenario) -> str | None:
    for key in "miss", "clutter":
        if getattr(scenario.sensor, key) == 1:
            return f"with sensor.{key} = 1 a reading tells nothing; lower it"
    return None


def _radio_works(scenario: Scenario) -> bool:
    return max(scenario.radio.loss, scenario.radio.corrupt) < 1


def _most_sources(scenario: Scenario) -> int:
    return len(scenario.agents) - (not scenario.sensor.observe_self)


def _causes(scenario: Scenario) -> list[str]:
    """What lies behind a failure, apart from the routes."""
    causes, inference = [], scenario.inference
    if not _radio_works(scenario):
        causes.append("no message gets through; lower radio.loss and radio.corrupt below 1")
    if (most := _most_sources(scenario)) < (needed := sources_needed(scenario)):
        other_way = (
            "have every agent see every other"
            if scenario.sensor.observe_self
            else "set sensor.observe_self = true"
        )
        causes.append(
            f"the team is too small for f = {inference.f}: the {inference.rule} rule needs "
            f"{needed} sources for each agent, and there can be only {most}; add agents, lower f, "
            f"or {other_way}"
        )
    return causes


def _of_an_average(scenario: Scenario) -> Finding:
    name = scenario.inference.algorithm
    if scenario.inference.f:
        return Finding([f"{name} is a baseline that is not resilient: one liar can break it"])
    return Finding(doubts=[f"{name} is a baseline, and Skyjury knows no conditions for it"])


def _blind_spots(mission: Mission) -> list[str]:
    return [
        f"agent {mission.ids[i]} is not a source for agent {mission.ids[j]}, and ignores its peers"
        for i, j in np.argwhere(~mission.sources).tolist()
    ]


def _contacts(scenario: Scenario) -> Mask:
    """Listeners × senders: who keeps hearing whom. Everyone has its own belief."""
    vehicles = list(scenario.mission.vehicles.values())
    contacts = np.eye(len(vehicles), dtype=np.bool_)
    if _radio_works(scenario):
        for i, k in np.argwhere(~contacts).tolist():
            sender = vehicles[k]
            contacts[i, k] = ever_meet(vehicles[i].planned, sender.planned, sender.radio_range)
    return contacts


def _dependants(mission: Mission) -> list[int]:
    """The places of those that need their peers, not being a source for everyone."""
    places: list[int] = np.flatnonzero(~mission.sources.all(axis=1)).tolist()
    return places


def _shortfalls(scenario: Scenario, contacts: Mask) -> list[str]:
    mission, needed = scenario.mission, sources_needed(scenario)
    ids, heard = mission.ids, contacts.astype(int) @ mission.sources
    unseen = [
        f"agent {ids[j]} has no source: nobody keeps seeing it where its two routes differ"
        for j in np.flatnonzero(~mission.sources.any(axis=0))
    ]
    return unseen + [
        f"agent {ids[i]} hears {heard[i, j]} of agent {ids[j]}'s sources; it needs {needed}"
        for i in _dependants(mission)
        for j in np.flatnonzero(heard[i] < needed)
    ]


def _at_one_step(scenario: Scenario, contacts: Mask, search_steps: int) -> Finding:
    mission, needed, finding = scenario.mission, sources_needed(scenario), Finding()
    periods = [vehicle.planned.period for vehicle in mission.vehicles.values()]
    cycles = {
        i: math.lcm(*(periods[k] for k in np.flatnonzero(contacts[i])))
        for i in _dependants(mission)
    }
    for i, heard in _best_steps(mission, cycles, needed, search_steps).items():
        if heard.min() >= needed:
            continue
        lack = (
            f"at its best step agent {mission.ids[i]} hears {heard.min()} of agent "
            f"{mission.ids[heard.argmin()]}'s sources; SDHT needs {needed} at once"
        )
        if cycles[i] <= search_steps:
            finding.faults.append(lack)
        else:
            finding.doubts.append(f"{lack} (searched {search_steps:,} of {cycles[i]:,} steps)")
    return finding


def _best_steps(
    mission: Mission, cycles: dict[int, int], needed: int, search_steps: int
) -> dict[int, NDArray[np.int64]]:
    """For each listener, how many of each agent's sources it hears when the least is greatest."""
    vehicles = mission.vehicles.values()
    ranges = np.array([[vehicle.radio_range] for vehicle in vehicles])
    sources = mission.sources.T.astype(np.float32)  # only floats multiply fast
    best = {i: np.full(len(vehicles), -1) for i in cycles}
    for first in range(0, search_steps, _STEPS_AT_ONCE):
        listeners = [i for i in cycles if first < cycles[i] and best[i].min() < needed]
        if not listeners:
            break
        steps = np.arange(first, min(first + _STEPS_AT_ONCE, search_steps))
        tracks = np.array([vehicle.planned.track(steps) for vehicle in vehicles])
        for i in listeners:
            heard = sources @ within(tracks, tracks[i], ranges)
            if (most := heard[:, heard.min(axis=0).argmax()]).min() > best[i].min():
                best[i] = most.astype(np.int64)
    return best
