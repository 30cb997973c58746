"""A scenario: the mission, plus the truth that no good vehicle is told."""

import itertools
from collections.abc import Iterator
from functools import cached_property
from typing import Any, TypeVar, get_args

from agentd.common.defaults import Attack
from agentd.common.geometry import cell_of
from agentd.common.schema import (
    ConfigError,
    ConfigSection,
    Key,
    Word,
)
from agentd.mission.limits import (
    AgentId,
    Probability,
    Sigma,
    Waypoints,
    check_agent,
    check_distinct,
)
from agentd.mission.model import Mission
from agentd.mission.plugins import check_plugins, plugin_rule, plugin_sensor
from agentd.mission.routes import Slack
from agentd.mission.spec import MissionSpec, ProblemSpec, RadioSpec, SensorSpec
from agentd.testbed.strategies import ATTACK_PLUGINS, AttackConfig, FromStep, Seed
from radio_emulator.drift import DriftSpec
from radio_emulator.events import EventSpec, Outage, Timeline, find_outages
from radio_emulator.radio.propagation import EmulatedRadio as EmulatedRadio

# MERGED:
# A scenario: the mission, plus the truth that no good vehicle is told.

T = TypeVar("T", bound=ConfigSection)


class EmulatedSensor(SensorSpec, frozen=True, kw_only=True):
    true_sigma: Sigma | None = None
    true_miss: Probability | None = None
    true_clutter: Probability | None = None

    @property
    def truth(self) -> dict[str, float]:
        """How the sensor really is, where that is given apart from what the agents are told."""
        pairs = {"sigma": self.true_sigma, "miss": self.true_miss, "clutter": self.true_clutter}
        return {key: value for key, value in pairs.items() if value is not None}


class EmulatedProblem(ProblemSpec, frozen=True, kw_only=True):
    truth: str

    def __post_init__(self) -> None:
        super().__post_init__()
        self.check_hypothesis(self.truth, ("truth",))


class AdversarySpec(ConfigSection, frozen=True, kw_only=True):
    agent: AgentId
    attack: Word
    from_step: FromStep = 0
    accuse: tuple[AgentId, ...] | None = None
    claim: str | None = None
    route: Waypoints | None = None
    parameters: dict[str, Any] | None = None


class Scenario(MissionSpec, frozen=True, kw_only=True, dict=True):
    name: str
    seed: Seed = 0
    sensor: EmulatedSensor | None = None
    radio: EmulatedRadio
    problem: EmulatedProblem | None = None
    drift: DriftSpec | None = None
    adversaries: tuple[AdversarySpec, ...] = ()
    events: tuple[EventSpec, ...] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        for n, adversary in enumerate(self.adversaries):
            self._check_adversary(adversary, self._ids, ("adversaries", n))
        check_distinct([adversary.agent for adversary in self.adversaries], "adversaries", "agent")
        for n, event in enumerate(self.events):
            self.check_event(event, ("events", n))
        find_outages(self.events)

    def check_event(self, event: EventSpec, key: Key) -> None:
        event.check_nodes(self._ids, key)
        if event.to:
            cell = cell_of(event.to)
            if cell != event.to and event.subject not in self._ids_on_flights:
                raise ConfigError((*key, "to"), "a vehicle is in a cell; give whole numbers")
            if event.action == "move":  # a real vehicle may leave the grid
                self.check_cell(cell, "the cell", (*key, "to"))
        if event.altitude_metres is not None and event.subject not in self._ids_on_flights:
            raise ConfigError((*key, "altitude_metres"), "only a flight has an altitude; remove it")
        if event.action == "fix" and self.inference.hypotheses != "open":
            raise ConfigError((*key, "action"), 'fix needs inference.hypotheses = "open"; set that')
        if event.is_order:
            try:
                event.as_order().check(self)
            except ConfigError as error:
                raise ConfigError((*key, *error.key), error.problem) from None
        if event.centre and not self.world:
            raise ConfigError((*key, "centre"), "there is no grid to jam; use a partition")

    @cached_property
    def _ids(self) -> set[int]:
        return {agent.id for agent in self.agents}

    @cached_property
    def _ids_on_flights(self) -> set[int]:
        return {agent.id for agent in self.agents if agent.flight}

    @cached_property
    def outages(self) -> list[Outage]:
        """Those that begin within the mission, earliest first."""
        return [outage for outage in find_outages(self.events) if outage.kill_step <= self.steps]

    @cached_property
    def mission(self) -> Mission:
        """The public half."""
        public = _keys_of(MissionSpec, self)
        for key, table in ("sensor", SensorSpec), ("radio", RadioSpec), ("problem", ProblemSpec):
            public[key] = public[key] and table(**_keys_of(table, public[key]))
        return Mission(MissionSpec(**public))

    def compromised_at(self, step: int) -> set[int]:
        return {adversary.agent for adversary in self.adversaries if adversary.from_step <= step}

    def truth_at(self, step: int) -> set[int]:
        """The subjects that are compromised agents, or the true hypothesis."""
        if problem := self.problem:
            return {problem.hypotheses.index(problem.truth)}
        return self.compromised_at(step)

    @cached_property
    def good_agents(self) -> list[int]:
        """Those that stay good to the end, in order of id."""
        return sorted(set(self.mission.ids) - self.compromised_at(self.steps))

    def attack_config_for(self, agent: int) -> AttackConfig | None:
        for adversary in self.adversaries:
            if adversary.agent == agent:
                return AttackConfig(
                    attack=adversary.attack,
                    from_step=adversary.from_step,
                    accuse=adversary.accuse or (),
                    seed=self.seed,
                    truth=tuple((other.agent, other.from_step) for other in self.adversaries),
                    true_hypothesis=self.problem.truth if self.problem else None,
                    claim=adversary.claim,
                    parameters=adversary.parameters,
                )
        return None

    def accomplices_of(self, agent: int) -> list[int]:
        """Those who have lent it their keys."""
        ring = [adversary.agent for adversary in self.adversaries if adversary.attack == "wormhole"]
        return [other for other in ring if other != agent] if agent in ring else []

    @property
    def plugins(self) -> list[str]:
        """The names of the user's own rule, sensor model and attacks that it needs."""
        attacks = {adversary.attack for adversary in self.adversaries} - set(get_args(Attack))
        return [*filter(None, [plugin_rule(self), plugin_sensor(self)]), *sorted(attacks)]

    def check_plugins(self) -> None:
        check_plugins(self)
        for n, adversary in enumerate(self.adversaries):
            ATTACK_PLUGINS.check(
                ("adversaries", n, "attack"), adversary.attack, adversary.parameters
            )

    def warnings(self) -> list[str]:
        return list(scenario_warnings(self))

    def _check_adversary(self, adversary: AdversarySpec, ids: set[int], key: Key) -> None:
        check_agent(adversary.agent, ids, (*key, "agent"))
        self.check_waypoints(adversary.route, adversary.agent, (*key, "route"))
        for m, accused in enumerate(adversary.accuse or ()):
            check_agent(accused, ids, (*key, "accuse", m))
        if self.problem and adversary.accuse:
            raise ConfigError((*key, "accuse"), "named hypotheses are not of agents; use claim")
        if adversary.claim is not None:
            if not self.problem:
                raise ConfigError((*key, "claim"), "it is for named hypotheses; use accuse")
            self.problem.check_hypothesis(adversary.claim, (*key, "claim"))


def _keys_of(kind: type[T], table: T) -> dict[str, Any]:
    return {name: getattr(table, name) for name in kind.__struct_fields__}


# MERGED:
# How a scenario's truth breaks what the method assumes, or is unlikely to be what was meant.


def scenario_warnings(scenario: "Scenario") -> Iterator[str]:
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
    if scenario.inference.parameters and not plugin_rule(scenario):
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
