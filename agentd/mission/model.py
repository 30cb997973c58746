"""A mission as the inference sees it: priors, likelihoods, sources and contacts, as arrays."""

import hashlib
import itertools
from collections.abc import Collection, Mapping
from functools import cached_property

import msgspec
import numpy as np
from numpy.typing import NDArray

from agentd.common.geometry import Cell, Observation
from agentd.common.schema import to_document
from agentd.inference.beliefs import LogProbs, Mask
from agentd.inference.verdicts import Verdict
from agentd.mission.coverage import Terrain
from agentd.mission.problems import OffPlanProblem, Problem, SuspectRouteProblem, TabularProblem
from agentd.mission.radio import LinkTable, Schedule
from agentd.mission.routes import RouteBounds
from agentd.mission.spec import AgentSpec, MissionSpec
from agentd.mission.vehicle import Vehicle
from agentd.protocol.messages import ClaimCodec, encoded_bytes

_PROBLEMS = {
    "joint": SuspectRouteProblem,
    "factored": SuspectRouteProblem,
    "open": OffPlanProblem,
    "named": TabularProblem,
}


class Mission:
    """Agents are named by id. In every array they stand in order of id, at `index[id]`."""

    def __init__(self, spec: MissionSpec, retasked: tuple[AgentSpec, ...] = ()) -> None:
        """The `retasked` replace their vehicles. The spec and the digest stay as they were."""
        agents = tuple(sorted(spec.agents, key=lambda agent: agent.id))
        self.spec = msgspec.structs.replace(spec, agents=agents)
        self.terrain = Terrain(spec.obstacles)
        self.vehicles = {a.id: Vehicle.of(a, spec, self.terrain) for a in (*agents, *retasked)}
        self._variants = {retasked: self}
        self.ids = tuple(self.vehicles)
        self.index = {agent: n for n, agent in enumerate(self.ids)}
        self.corridors = {agent: v.corridor for agent, v in self.vehicles.items() if v.corridor}
        """The corridor of each vehicle that is on a flight."""
        self.claim_codec = ClaimCodec(self.ids, spec.inference.f) if self.corridors else None
        self.problem: Problem = _PROBLEMS[spec.inference.hypotheses](self.spec, self.vehicles)
        self.hypotheses, self.subjects = self.problem.hypotheses, tuple(self.problem.subjects)
        radio = spec.radio
        self.schedule = Schedule(radio.schedule or ()) if radio.model == "schedule" else None
        self.link_table = LinkTable(radio.links or ()) if radio.model == "table" else None
        self.step_ns = round(spec.step_seconds * 1e9)
        self._contacts: dict[int, frozenset[int]] = {}

    @cached_property
    def digest(self) -> bytes:
        """The mission's identity. Defaults are left out, so a new optional key does not move it."""
        document = to_document(self.spec, defaults=False)
        return hashlib.sha256(msgspec.json.encode(document, order="sorted")).digest()

    def with_agents(self, retasked: tuple[AgentSpec, ...]) -> "Mission":
        """Return this mission with those agents retasked. A simulation's nodes share the result."""
        if retasked not in self._variants:
            self._variants[retasked] = Mission(self.spec, retasked)
        return self._variants[retasked]

    @property
    def payload_bytes(self) -> int:
        """The most that a message's payload can take: a belief and, with flights, a claim."""
        belief_bytes = encoded_bytes(self.hypotheses.shape, self.spec.inference.encoding)
        return belief_bytes + (self.claim_codec.most_bytes if self.claim_codec else 0)

    @cached_property
    def prior_statuses(self) -> LogProbs:
        return self.problem.prior()

    @cached_property
    def sources(self) -> Mask:
        """Observers × subjects or, if hypotheses are named, × pairs of those. Slow to find."""
        sources = self.problem.find_sources()
        for subject in self.corridors:  # Whoever hears a vehicle's claims can judge its flight.
            hearers = [i == subject or subject in self.contacts_of(i) for i in self.ids]
            sources[:, self.index[subject]] = hearers
        return sources

    @cached_property
    def source_sets(self) -> Mask:
        """Agents × inboxes × the sets that each inbox needs a quorum of."""
        return self.hypotheses.source_sets(self.sources)

    def contacts_of(self, listener: int) -> frozenset[int]:
        """Those whom the plan has it hear again and again."""
        if listener not in self._contacts:
            self._contacts[listener] = frozenset(self._find_contacts(listener)) - {listener}
        return self._contacts[listener]

    def accepted_by(self, listener: int) -> frozenset[int] | None:
        """Whose messages it takes, or None for anyone's."""
        return self.contacts_of(listener) if self.spec.inference.accept == "contacts" else None

    def knows(self, verdicts: Mapping[int, Verdict], grounds: Collection[int] = ()) -> bool:
        """Whether these are on its subjects, and in the words for those."""
        is_worded = set(verdicts.values()) <= set(self.hypotheses.wording)
        return is_worded and all(j in self.problem.subjects for j in (*verdicts, *grounds))

    def objection_to_excusing(self, agents: Collection[int]) -> str | None:
        if agents and self.spec.inference.hypotheses != "open":
            return "only open hypotheses can leave an agent unjudged"
        strangers = set(agents) - self.index.keys()
        return f"there is no agent {min(strangers)} in the mission" if strangers else None

    def watches(self, observer: int, subject: int) -> bool:
        return observer != subject or self.spec.sight.observe_self

    def log_likelihoods(
        self, observer: int, step: int, position: Cell, readings: Observation
    ) -> LogProbs:
        return self.problem.log_likelihoods(observer, step, position, readings)

    @cached_property
    def _radios(self) -> tuple[RouteBounds, NDArray[np.int64]]:
        vehicles = self.vehicles.values()
        return RouteBounds(v.route for v in vehicles), np.array([[v.radio_range] for v in vehicles])

    def _find_contacts(self, listener: int) -> list[int]:
        if schedule := self.schedule:
            return [k for phase in schedule.phases for k in schedule.senders(listener, phase)]
        if self.link_table:
            return self.link_table.lasting_senders(listener)
        if self.corridors:  # A flight keeps to no timetable, so any two of their places may meet.
            outline, vehicles = self.vehicles[listener].outline, self.vehicles.items()
            return [k for k, v in vehicles if v.radio.joins_somewhere(outline, v.outline)]
        ours, (laps, ranges) = self.vehicles[listener].route, self._radios
        near = itertools.compress(self.vehicles.items(), laps.near(ours, ranges))
        return [k for k, v in near if v.radio.ever_joins(ours, v.route)]
