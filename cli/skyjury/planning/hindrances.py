"""What `check`'s conditions do not cover, and so leaves it at "not proven"."""

import itertools
import math
from collections.abc import Iterator

from agentd.mission.geography.reach import MOST_MEETINGS
from agentd.mission.model import Mission
from agentd.mission.vehicle import Vehicle
from agentd.wire.airtime import Modem
from agentd.wire.frames import frame_sizes
from radio_emulator.scenario import Scenario
from radio_emulator.truth.cautions import excess_drift
from radio_emulator.truth.timeline import Timeline


def doubts(scenario: Scenario) -> Iterator[str]:
    """Why routes that suffice may still not be enough."""
    if scenario.inference.algorithm != "local":
        yield from _of_the_air(scenario)
    yield from excess_drift(scenario)
    if scenario.has_flights:
        yield "flights are checked only for whose lines come in range of whose; try it with `sim`"
    # Even if it is undone: what was seen of the vehicle meanwhile may have ruled out the truth.
    for agent in sorted({e.subject or 0 for e in scenario.events if e.action in ("move", "fix")}):
        yield f"an event takes agent {agent} off every route that the team knows of"
    for action in "retask", "revoke":
        for agent in sorted({e.subject or 0 for e in scenario.events if e.action == action}):
            yield f"an order will {action} agent {agent}, and only the team as it starts is checked"


def of_faults(scenario: Scenario) -> str | None:
    """Why what was found lacking may be there after all."""
    mission, budget = scenario.mission, scenario.radio.model == "budget" and scenario.radio.budget
    vehicles = list(mission.vehicles.values())
    is_plain = mission.terrain.is_open and not vehicles[0].radio.is_round
    if not (is_plain or scenario.has_flights) and any(
        itertools.starmap(_may_be_cut_short, itertools.permutations(vehicles, 2))
    ):
        return f"of two laps, only the first {MOST_MEETINGS:,} meetings were searched"
    has_sources = mission.source_sets.any(axis=0).all()  # no radio makes up for their lack
    if budget and budget.shadowing_db and has_sources and scenario.inference.algorithm != "local":
        return "only links heard half the time were counted, and shadowing opens others at times"
    return None


def _may_be_cut_short(ours: Vehicle, theirs: Vehicle) -> bool:
    return ours.radio.may_miss_meetings(theirs.route, ours.route) or any(
        ours.sensor.reach.may_miss_meetings(ours.route, seen) for seen in set(theirs.routes)
    )


def _of_the_air(scenario: Scenario) -> Iterator[str]:
    modem, delay_ms = scenario.radio.modem, scenario.radio.delay_ms
    if modem:
        yield from _of_a_slow_radio(scenario.mission, modem, delay_ms)
    lasting = Timeline(scenario.events).conditions(scenario.steps)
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
