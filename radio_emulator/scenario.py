"""A scenario: the mission, plus the truth that no good vehicle is told."""

from functools import cached_property
from typing import Any, TypeVar, get_args

from agentd.attacks.config import AttackConfig, FromStep, Seed
from agentd.basics.cells import cell_of
from agentd.basics.defaults import Attack
from agentd.documents.schema import BadKey, Key, Table, Word
from agentd.mission.limits import (
    AgentId,
    Probability,
    Sigma,
    Waypoints,
    check_agent,
    check_distinct,
)
from agentd.mission.model import Mission
from agentd.mission.plugins import check_plugins, own_rule, own_sensor
from agentd.mission.problems.spec import ProblemSpec
from agentd.mission.spec import MissionSpec, RadioSpec, SensorSpec
from agentd.strategies import OWN_ATTACKS
from radio_emulator.air.radio import EmulatedRadio as EmulatedRadio
from radio_emulator.truth.cautions import cautions
from radio_emulator.truth.drift import DriftSpec
from radio_emulator.truth.events import EventSpec, Outage, find_outages

T = TypeVar("T", bound=Table)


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


class AdversarySpec(Table, frozen=True, kw_only=True):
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
                raise BadKey((*key, "to"), "a vehicle is in a cell; give whole numbers")
            if event.action == "move":  # a real vehicle may leave the grid
                self.check_cell(cell, "the cell", (*key, "to"))
        if event.altitude_metres is not None and event.subject not in self._ids_on_flights:
            raise BadKey((*key, "altitude_metres"), "only a flight has an altitude; remove it")
        if event.action == "fix" and self.inference.hypotheses != "open":
            raise BadKey((*key, "action"), 'fix needs inference.hypotheses = "open"; set that')
        if event.is_order:
            try:
                event.as_order().check(self)
            except BadKey as error:
                raise BadKey((*key, *error.key), error.problem) from None
        if event.centre and not self.world:
            raise BadKey((*key, "centre"), "there is no grid to jam; use a partition")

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
        return [*filter(None, [own_rule(self), own_sensor(self)]), *sorted(attacks)]

    def check_plugins(self) -> None:
        check_plugins(self)
        for n, adversary in enumerate(self.adversaries):
            OWN_ATTACKS.check(("adversaries", n, "attack"), adversary.attack, adversary.parameters)

    def warnings(self) -> list[str]:
        return list(cautions(self))

    def _check_adversary(self, adversary: AdversarySpec, ids: set[int], key: Key) -> None:
        check_agent(adversary.agent, ids, (*key, "agent"))
        self.check_waypoints(adversary.route, adversary.agent, (*key, "route"))
        for m, accused in enumerate(adversary.accuse or ()):
            check_agent(accused, ids, (*key, "accuse", m))
        if self.problem and adversary.accuse:
            raise BadKey((*key, "accuse"), "named hypotheses are not of agents; use claim")
        if adversary.claim is not None:
            if not self.problem:
                raise BadKey((*key, "claim"), "it is for named hypotheses; use accuse")
            self.problem.check_hypothesis(adversary.claim, (*key, "claim"))


def _keys_of(kind: type[T], table: T) -> dict[str, Any]:
    return {name: getattr(table, name) for name in kind.__struct_fields__}
