"""`skyjury check`: the conditions under which every good agent converges."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from agentd.inference.base import Convergence
from agentd.inference.beliefs import Mask
from agentd.mission.coverage import MAX_MEETINGS
from agentd.mission.model import Mission
from agentd.mission.plugins import plugin_rule, plugin_sensor, quorum_of
from agentd.mission.spec import MissionSpec
from agentd.mission.vehicle import OUTLINE_POINTS, Vehicle
from agentd.protocol.frames import frame_sizes
from agentd.protocol.pacing import Modem
from radio_emulator.events import NodeEvent, PlacementEvent, Timeline
from radio_emulator.scenario import Scenario, excess_drift
from skyjury.planning import conditions as quorums
from skyjury.planning import conditions as relays
from skyjury.planning.conditions import Finding, abridged, topic

# MERGED:
# What `check`'s conditions do not cover, and so leaves it at "not proven".


def doubts(scenario: Scenario) -> Iterator[str]:
    """Why routes that suffice may still not be enough."""
    if scenario.spec.inference.algorithm != "local":
        yield from _of_the_air(scenario)
    yield from excess_drift(scenario)
    if scenario.spec.has_flights:
        yield "flights are checked only for whose lines come in range of whose; try it with `sim`"
    # Even if it is undone: what was seen of the vehicle meanwhile may have ruled out the truth.
    events = [event for event in scenario.truth.events if isinstance(event, NodeEvent)]
    for agent in sorted({e.subject for e in events if isinstance(e, PlacementEvent)}):
        yield f"an event takes agent {agent} off every route that the team knows of"
    for action in "retask", "revoke":
        for agent in sorted({e.subject for e in events if e.action == action}):
            yield f"an order will {action} agent {agent}, and only the team as it starts is checked"


def of_faults(mission: Mission) -> str | None:
    """Why what was found lacking may be there after all."""
    budget = mission.spec.radio.model == "budget" and mission.spec.radio.budget
    vehicles = list(mission.vehicles.values())
    is_plain = mission.terrain.is_open and not vehicles[0].radio.is_round
    if not (is_plain or mission.spec.has_flights) and any(
        itertools.starmap(_may_be_cut_short, itertools.permutations(vehicles, 2))
    ):
        return f"of two laps, only the first {MAX_MEETINGS:,} meetings were searched"
    has_sources = mission.source_sets.any(axis=0).all()  # no radio makes up for their lack
    if (
        budget
        and budget.shadowing_db
        and has_sources
        and mission.spec.inference.algorithm != "local"
    ):
        return "only links heard half the time were counted, and shadowing opens others at times"
    return None


def _may_be_cut_short(ours: Vehicle, theirs: Vehicle) -> bool:
    return ours.radio.may_miss_meetings(theirs.planned, ours.planned) or any(
        ours.sensor.coverage.may_miss_meetings(ours.planned, seen) for seen in set(theirs.routes)
    )


def _of_the_air(scenario: Scenario) -> Iterator[str]:
    modem, delay_ms = scenario.spec.radio.modem, scenario.truth.radio.delay_ms
    if modem:
        yield from _of_a_slow_radio(scenario.mission, modem, delay_ms)
    lasting = Timeline(scenario.truth.events).conditions(scenario.spec.steps)
    if lasting.partition:
        yield f"the partition of step {lasting.partition.step} lasts to the end; heal it in time"
    if lasting.jams:
        yield f"the jam of step {lasting.jams[0].step} lasts to the end; unjam it in time"


def _of_a_slow_radio(mission: Mission, modem: Modem, delay_ms: float) -> Iterator[str]:
    """A radio that skips steps may skip just those at which two agents meet."""
    sizes = frame_sizes(
        mission.payload_bytes, max(mission.ids), mission.spec.steps, modem.frame_bytes
    )
    neighbours = len(mission.ids) - 1
    seconds = sum(modem.turn_ns(size, neighbours) for size in sizes) / 1e9
    if seconds >= mission.spec.step_seconds:
        shared = f" when {neighbours + 1} share it" if modem.shared else ""
        yield (
            f"a message takes {seconds:.3g} s of the radio{shared}, so some steps may send none; "
            f"set step_seconds above {math.ceil(seconds * 1000) / 1000:g}, or use a faster radio"
        )
    delay_seconds = delay_ms / 1000 % mission.spec.step_seconds
    is_split = seconds < mission.spec.step_seconds <= delay_seconds + seconds
    if is_split and mission.spec.inference.algorithm == "sdht":
        yield "with the delay, one step's messages may arrive in two, and SDHT needs them at once"
    if sum(sizes) > max(modem.queue_bytes, modem.frame_bytes):
        yield (
            f"a message of {sum(sizes):,} bytes does not fit the radio's queue, so it takes "
            "several steps; raise radio.queue_bytes, or send less"
        )


# MERGED:
# `skyjury check`: the conditions under which every good agent converges.
#
# Nothing here reads the adversaries, whom an operator does not know. A pass holds whichever f
# agents
# are compromised, and whatever they send. See docs/reference/studies.md.

SEARCH_STEPS = 200_000

_QUICK_SEARCH_STEPS = 10_000
_QUICK_LEGS, _QUICK_LAP_STEPS = 1000, 2_000_000  # in all of a team's laps
_QUICK_SIGHT_LINES = 10_000_000


def check(scenario: Scenario, search_steps: int = SEARCH_STEPS) -> Finding:
    """`search_steps` bounds SDHT's search for a step at which enough peers are in range."""
    routes = check_routes(scenario, search_steps)
    return Finding(routes.faults, [*routes.doubts, *doubts(scenario)])


def check_routes(scenario: Scenario, search_steps: int = SEARCH_STEPS) -> Finding:
    """As `check`, less what no routes can mend: a slow radio, and events that last."""
    finding = _by_the_conditions(scenario, search_steps)
    if finding.faults and not why_impossible(scenario) and (reason := of_faults(scenario.mission)):
        return Finding(doubts=[reason, *finding.faults, *finding.doubts])
    return finding


def _by_the_conditions(scenario: Scenario, search_steps: int) -> Finding:
    if fault := _blindness(scenario.spec):
        return Finding([fault])
    mission, algorithm = scenario.mission, scenario.spec.inference.algorithm
    if algorithm == "local":
        return Finding(abridged(_blind_spots(mission)), _unproven_plugins(scenario.spec))
    if scenario.spec.inference.algorithm_class.convergence == Convergence.UNKNOWN:
        return _of_an_average(scenario.spec)
    hears, needed = contacts(scenario), sources_needed(scenario.spec)
    lacks = relays.dead_ends if algorithm == "witness" else quorums.shortfalls
    if faults := abridged(itertools.chain(_unseen(mission), lacks(mission, hears, needed))):
        return Finding(_causes(scenario) + faults)
    timing = (
        quorums.at_one_step(mission, hears, needed, search_steps)
        if algorithm == "sdht"
        else Finding()
    )
    return Finding(timing.faults, timing.doubts + _unproven_plugins(scenario.spec))


def quick_check(scenario: Scenario, *, routes_only: bool = False) -> Finding | None:
    """As `check`, with a short search. None if the routes are so long that it would be slow."""
    if _is_slow_to_check(scenario):
        return None
    return (check_routes if routes_only else check)(scenario, _QUICK_SEARCH_STEPS)


def _is_slow_to_check(scenario: Scenario) -> bool:
    obstacles = len(scenario.spec.obstacles)
    if scenario.spec.has_flights:
        looks = (len(scenario.spec.agents) * OUTLINE_POINTS) ** 2
        return looks * (1 + obstacles) > _QUICK_SIGHT_LINES
    routes = [vehicle.planned for vehicle in scenario.mission.vehicles.values()]
    legs, steps = sum(len(r.lap) for r in routes), sum(r.period for r in routes)
    # Among obstacles, each meeting of two laps may have to be tried against each.
    sight_lines = steps**2 * obstacles
    return legs > _QUICK_LEGS or steps > _QUICK_LAP_STEPS or sight_lines > _QUICK_SIGHT_LINES


def sources_needed(spec: MissionSpec) -> int:
    """The quorum, and f more: that many of them may be compromised and stay silent."""
    inference = spec.inference
    quorum = inference.f + 1 if inference.algorithm == "witness" else quorum_of(inference)
    return quorum + inference.f


def can_rely_on_peers(scenario: Scenario) -> bool:
    """If not, only an agent that is itself a source for everyone converges."""
    return (
        scenario.spec.inference.algorithm != "local"
        and _radio_works(scenario)
        and _most_sources(scenario.spec) >= sources_needed(scenario.spec)
    )


def why_impossible(scenario: Scenario) -> str | None:
    """Why no routes at all could pass, if that is so."""
    if scenario.spec.inference.algorithm_class.convergence == Convergence.UNKNOWN:
        return f"{scenario.spec.inference.algorithm} is a baseline, and nothing is proven of it"
    if fault := _blindness(scenario.spec):
        return fault
    if scenario.spec.sight.observe_self or can_rely_on_peers(scenario):
        return None
    return next(iter(_causes(scenario)), "no agent reads itself; set sensor.observe_self = true")


def _blindness(spec: MissionSpec) -> str | None:
    needs_sensor = spec.sensor and not all(agent.flight for agent in spec.agents)
    for key in ("miss", "clutter") if needs_sensor and not plugin_sensor(spec) else ():
        if getattr(spec.sensor, key) == 1:
            return f"with sensor.{key} = 1 a reading tells nothing; lower it"
    return None


def _radio_works(scenario: Scenario) -> bool:
    return max(scenario.truth.radio.loss, scenario.truth.radio.corrupt) < 1


def _most_sources(spec: MissionSpec) -> int:
    """A quorum counts the agent itself, and witnesses are always others."""
    is_blind_to_itself = spec.sensor is not None and not spec.sensor.observe_self
    return len(spec.agents) - (is_blind_to_itself or spec.inference.algorithm == "witness")


def _causes(scenario: Scenario) -> list[str]:
    """What lies behind a failure, apart from the routes."""
    causes, inference = [], scenario.spec.inference
    if not _radio_works(scenario):
        causes.append("no message gets through; lower radio.loss and radio.corrupt below 1")
    if (most := _most_sources(scenario.spec)) < (needed := sources_needed(scenario.spec)):
        rule = "witness" if inference.algorithm == "witness" else inference.rule
        subject = "pair of hypotheses" if scenario.spec.problem else "agent"
        other_way = "make every agent a source for everything"
        if scenario.spec.sensor:
            sees_itself = scenario.spec.sensor.observe_self
            other_way = (
                "have every agent see every other"
                if sees_itself
                else "set sensor.observe_self = true"
            )
        causes.append(
            f"the team is too small for f = {inference.f}: the {rule} rule needs "
            f"{needed} sources for each {subject}, and there can be only {most}; add agents, "
            f"lower f, or {other_way}"
        )
    return causes


def _of_an_average(spec: MissionSpec) -> Finding:
    name = spec.inference.algorithm
    if spec.inference.f:
        return Finding([f"{name} is a baseline that is not resilient: one liar can break it"])
    return Finding(doubts=[f"{name} is a baseline, and Skyjury knows no conditions for it"])


def _unproven_plugins(spec: MissionSpec) -> list[str]:
    own = {"rule": plugin_rule(spec), "sensor model": plugin_sensor(spec)}
    return [
        f"the routes suffice, but Skyjury knows no conditions for your {kind}, {name}"
        for kind, name in own.items()
        if name
    ]


def _blind_spots(mission: Mission) -> Iterator[str]:
    for agent, sets in zip(mission.ids, mission.source_sets, strict=True):
        for name in dict.fromkeys(topic(mission, n) for n in np.flatnonzero(~sets).tolist()):
            yield f"agent {agent} is not a source for {name}, and ignores its peers"


def _unseen(mission: Mission) -> Iterator[str]:
    why = {
        "named": "no agent's lap passes where their likelihoods differ",
        "open": "nobody keeps seeing its route",
    }.get(mission.spec.inference.hypotheses, "nobody keeps seeing it where its two routes differ")
    empty = np.flatnonzero(~mission.source_sets.any(axis=0)).tolist()
    yield from dict.fromkeys(f"{topic(mission, n)} has no source: {why}" for n in empty)


def contacts(scenario: Scenario) -> Mask:
    """Listeners × senders: who keeps hearing whom, apart from itself."""
    mission = scenario.mission
    hears = np.zeros((len(mission.ids), len(mission.ids)), dtype=np.bool_)
    for row, listener in enumerate(mission.ids if _radio_works(scenario) else ()):
        hears[row, [mission.index[sender] for sender in mission.contacts_of(listener)]] = True
    return hears
