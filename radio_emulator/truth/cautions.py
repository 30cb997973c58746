"""How a scenario's truth breaks what the method assumes, or is unlikely to be what was meant."""

import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING

from agentd.mission.plans.routes import Slack
from agentd.mission.plugins import own_rule
from radio_emulator.truth.events import EventSpec
from radio_emulator.truth.timeline import Timeline

if TYPE_CHECKING:
    from radio_emulator.scenario import AdversarySpec, Scenario


def cautions(scenario: "Scenario") -> Iterator[str]:
    if not scenario.is_resilient:
        algorithm = scenario.inference.algorithm
        yield f"{algorithm} is a baseline, for comparison only: it is not resilient"
    yield from _too_many_liars(scenario)
    yield from _idle_keys(scenario)
    if scenario.sensor and (truth := scenario.sensor.truth):
        wrong = [key for key, value in truth.items() if value != getattr(scenario.sensor, key)]
        if wrong:
            yield (
                f"the sensor's {' and '.join(wrong)} is not what the agents are told, so the bound "
                "on false verdicts may not hold"
            )
    yield from itertools.islice(_moves(scenario), 1)
    yield from excess_drift(scenario)
    if not scenario.good_agents:
        yield "no agent is good, so there are no beliefs to judge"
    if late := [event.step for event in scenario.events if event.step > scenario.steps]:
        yield f"the event at step {min(late)} comes after the last step, and so never"
    yield from filter(None, (_doubt_about(a, scenario) for a in scenario.adversaries))


def excess_drift(scenario: "Scenario") -> Iterator[str]:
    if not (drift := scenario.drift):
        return
    is_open, corridors = (
        scenario.inference.hypotheses == "open",
        scenario.mission.corridors.values(),
    )
    for key in Slack._fields if len(corridors) < len(scenario.agents) else ():
        if getattr(drift, key) > getattr(scenario.inference.slack, key):
            allowed = f"inference.slack_{key}" if is_open else "any but open hypotheses allow"
            yield f"drift.{key} is more than {allowed}, so good agents may be accused"
    aside = drift.metres + drift.cells * scenario.cell_metres + drift.navigation_metres
    if any(aside > each.width or drift.height_metres > each.flight.height for each in corridors):
        yield "the drift can take a flight out of its corridor, so good agents may be accused"
    if corridors and scenario.sensor and drift.navigation_metres > scenario.sensor.tolerance:
        yield (
            "drift.navigation_metres is more than sensor.tolerance_metres, so good agents may be "
            "accused"
        )


def _moves(scenario: "Scenario") -> Iterator[str]:
    moves = (event for event in scenario.events if event.action == "move" and not scenario.problem)
    timeline = Timeline(event for event in scenario.events if event.is_order)

    def is_excused(move: EventSpec) -> bool:
        orders = (o for o in timeline.orders_through(move.first_step) if o.subject == move.subject)
        actions = [order.action for order in orders if order.action != "revoke"]
        return bool(actions) and actions[-1] == "excuse"

    for agent in (move.subject for move in moves if not is_excused(move)):
        if agent in scenario.good_agents:
            yield f"agent {agent} is good, but a move takes it off its plan and may be seen"
        elif scenario.inference.hypotheses != "open":
            yield f"a move takes agent {agent} off its suspect route, so verdicts may be wrong"


def _too_many_liars(scenario: "Scenario") -> Iterator[str]:
    compromised, f = scenario.compromised_at(scenario.steps), scenario.inference.f
    if len(compromised) <= f:
        return
    if scenario.inference.accept == "anyone":
        yield (
            f"f = {f}, but every agent accepts messages from more adversaries than that "
            f"({len(compromised)}), so good agents may be misled; raise f, or set "
            'inference.accept to "contacts"'
        )
        return
    liars = {i: scenario.mission.contacts_of(i) & compromised for i in scenario.good_agents}
    if exposed := [agent for agent, among in liars.items() if len(among) > f]:
        yield (
            f"f = {f}, but agent {exposed[0]} has more adversaries than that among its contacts "
            f"({', '.join(map(str, sorted(liars[exposed[0]])))}), so good agents may be misled"
        )


def _idle_keys(scenario: "Scenario") -> Iterator[str]:
    """They are no error, so that a sweep can compare a method that uses them with others."""
    if scenario.inference.parameters and not own_rule(scenario):
        yield "inference.parameters are for a rule of your own, and are not used"
    if scenario.inference.prior_compromised != 0.5 and scenario.inference.hypotheses in (
        "open",
        "named",
    ):
        yield f"{scenario.inference.hypotheses} hypotheses do not use inference.prior_compromised"
    slack = scenario.inference.slack
    if (slack.steps or slack.growth) and all(agent.flight for agent in scenario.agents):
        yield "flights have no timetable, so inference.slack_steps and slack_growth are not used"
    for name, table in ("radio", scenario.radio), ("sensor", scenario.sight):
        if table.range is not None and table.range_metres is not None:
            yield f"{name}.range_metres takes the place of {name}.range, which is not used"
    if scenario.radio.burst_frames and not (scenario.radio.loss or scenario.radio.links):
        yield "radio.burst_frames only says how losses cluster; set radio.loss too"
    if scenario.sight.parameters and scenario.sight.model in (None, "gaussian"):
        yield "sensor.parameters are for a model of your own, and are not used"
    for adversary in scenario.adversaries:
        if adversary.parameters and adversary.attack not in ("adaptive", *scenario.plugins):
            yield f"adversary {adversary.agent}'s attack, {adversary.attack}, takes no parameters"


def _doubt_about(adversary: "AdversarySpec", scenario: "Scenario") -> str | None:
    name, mission = f"adversary {adversary.agent}", scenario.mission
    if adversary.from_step > scenario.steps:
        return f"{name} turns only after the last step, so it counts as good"
    suspect_route = mission.spec.agents[mission.index[adversary.agent]].suspect_route
    is_real = any(e.action == "fix" and e.subject == adversary.agent for e in scenario.events)
    if adversary.attack == "false-claim" and adversary.agent not in mission.corridors:
        return f"{name} is on no flight, so it makes no claims, and attacks only as `oppose` does"
    match scenario.inference.hypotheses:
        case "open" if not (adversary.route or suspect_route or is_real):
            return f"{name} has no route of its own, so it flies its plan and cannot be found out"
        case "joint" | "factored" if adversary.from_step > 0 or adversary.route not in (
            None,
            suspect_route,
        ):
            return (
                f"{name} does not fly its suspect route from step 0, as the hypotheses assume, "
                'so verdicts on it may be wrong; "open" hypotheses allow for that'
            )
    return None
