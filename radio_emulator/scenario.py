"""A scenario: the mission, plus the truth that no good vehicle is told."""

from functools import cached_property
from typing import Annotated

from msgspec import Meta

from agentd.attacks import Attack, FromStep, Orders, Seed
from agentd.documents.schema import BadKey, Key, Table
from agentd.inference.baselines import BASELINES
from agentd.mission.model import Mission
from agentd.mission.spec import (
    AgentId,
    MissionSpec,
    Probability,
    RadioSpec,
    Waypoints,
    check_distinct,
)
from radio_emulator.events import EventSpec, Outage, find_outages

Milliseconds = Annotated[float, Meta(ge=0, le=86_400_000)]


class EmulatedRadio(RadioSpec, frozen=True, kw_only=True):
    loss: Probability = 0.0
    duplicate: Probability = 0.0
    corrupt: Probability = 0.0
    delay_ms: Milliseconds = 0.0
    jitter_ms: Milliseconds = 0.0


class AdversarySpec(Table, frozen=True, kw_only=True):
    agent: AgentId
    attack: Attack
    from_step: FromStep = 0
    accuse: tuple[AgentId, ...] | None = None
    route: Waypoints | None = None


class Scenario(MissionSpec, frozen=True, kw_only=True, dict=True):
    name: str
    seed: Seed = 0
    radio: EmulatedRadio
    adversaries: tuple[AdversarySpec, ...] = ()
    events: tuple[EventSpec, ...] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        for n, adversary in enumerate(self.adversaries):
            self._check_agent(adversary.agent, ("adversaries", n, "agent"))
            for m, accused in enumerate(adversary.accuse or ()):
                self._check_agent(accused, ("adversaries", n, "accuse", m))
            self.check_waypoints(
                adversary.route or (), adversary.agent, ("adversaries", n, "route")
            )
        check_distinct([adversary.agent for adversary in self.adversaries], "adversaries", "agent")
        for n, event in enumerate(self.events):
            self._check_agent(event.agent, ("events", n, "agent"))
        find_outages(self.events)

    @cached_property
    def outages(self) -> list[Outage]:
        """Those that begin within the mission, earliest first."""
        return [outage for outage in find_outages(self.events) if outage.kill_step <= self.steps]

    @cached_property
    def mission(self) -> Mission:
        """The public half."""
        public = {name: getattr(self, name) for name in MissionSpec.__struct_fields__}
        public["radio"] = RadioSpec(range=self.radio.range, frame_bytes=self.radio.frame_bytes)
        return Mission(MissionSpec(**public))

    @property
    def is_resilient(self) -> bool:
        return self.inference.algorithm not in BASELINES

    def compromised_at(self, step: int) -> set[int]:
        return {adversary.agent for adversary in self.adversaries if adversary.from_step <= step}

    @cached_property
    def good_agents(self) -> list[int]:
        """Those that stay good to the end, in order of id."""
        return sorted(set(self.mission.ids) - self.compromised_at(self.steps))

    def orders_for(self, agent: int) -> Orders | None:
        for adversary in self.adversaries:
            if adversary.agent == agent:
                return Orders(
                    attack=adversary.attack,
                    from_step=adversary.from_step,
                    accuse=adversary.accuse or (),
                    seed=self.seed,
                    truth=tuple((other.agent, other.from_step) for other in self.adversaries),
                )
        return None

    def accomplices_of(self, agent: int) -> list[int]:
        """Those who have lent it their keys."""
        ring = [adversary.agent for adversary in self.adversaries if adversary.attack == "wormhole"]
        return [other for other in ring if other != agent] if agent in ring else []

    def warnings(self) -> list[str]:
        """How the truth breaks what the method assumes, or is unlikely to be what was meant."""
        compromised, f = self.compromised_at(self.steps), self.inference.f
        warnings = []
        if not self.is_resilient:
            warnings.append(
                f"{self.inference.algorithm} is a baseline, for comparison only: "
                "it is not resilient"
            )
        if len(compromised) > f:
            warnings.append(
                f"f = {f}, but every agent accepts messages from more adversaries than that "
                f"({len(compromised)}), so good agents may be misled"
            )
        if not self.good_agents:
            warnings.append("no agent is good, so there are no beliefs to judge")
        if late := [event.step for event in self.events if event.step > self.steps]:
            warnings.append(
                f"the event at step {min(late)} comes after the last step, and so never"
            )
        return warnings + [doubt for a in self.adversaries if (doubt := self._doubt_about(a))]

    def _doubt_about(self, adversary: AdversarySpec) -> str | None:
        name = f"adversary {adversary.agent}"
        if adversary.from_step > self.steps:
            return f"{name} turns only after the last step, so it counts as good"
        suspect_route = next(a.suspect_route for a in self.agents if a.id == adversary.agent)
        if adversary.from_step > 0 or adversary.route not in (None, suspect_route):
            return (
                f"{name} does not fly its suspect route from step 0, as the hypotheses assume, "
                "so verdicts on it may be wrong"
            )
        return None

    def _check_agent(self, agent: int, key: Key) -> None:
        ids = sorted(known.id for known in self.agents)
        if agent not in ids:
            raise BadKey(key, f"there is no agent {agent}; the agents' ids are {ids}")
