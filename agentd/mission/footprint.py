"""Estimates of the memory that a team takes, beyond what a process holds once it has the mission.

Every agent has a belief and a verdict about every other, so most of it grows with the square of
the team. Each estimate is of the peak, when all verdicts have been reached. The constants are in
bytes, and are fitted to benchmarks/memory.py; docs/figures.md has its results.
"""

from dataclasses import dataclass

from agentd.inference.base import Algorithm
from agentd.inference.hypotheses import Hypotheses
from agentd.mission.problems import create_hypotheses
from agentd.mission.spec import MissionSpec
from agentd.protocol.messages import encoded_bytes

PROCESS_BYTES = 45_000_000
"""A new process takes this much once it has loaded Skyjury."""

_DAEMON_PROCESS = 27_000_000  # Daemons on one machine share the pages of their libraries.
_VEHICLE = 7_000  # This is one agent's part of a loaded mission.

# An agent holds these for each number of its belief, each subject, and each vehicle on a flight.
_VALUE, _SUBJECT, _VERDICT, _TRACKER = 80, 70, 130, 2_600
# The recorder holds these for each agent.
_RECORDED_VERDICT, _REPORTED_VERDICT, _REPORTED_VALUE, _LISTED_VALUE = 200, 260, 40, 100
# A listener holds these for each neighbour: in all, with flights, and for each number received.
_LINK, _FLIGHT_LINK, _RECEIVED_VALUE = 850, 700, 9
# Finding and checking the sources takes these for each agent and source set, and for each contact.
_SOURCE, _CHECKED_SOURCE, _CONTACT = 2, 28, 100


@dataclass(frozen=True)
class Footprint:
    """This estimates, in bytes, the memory that each way of running a mission takes."""

    spec: MissionSpec
    agents: int
    """This is the team's size. For a team yet to be drawn, it differs from the mission's."""
    neighbours: float = 0
    """An agent hears this many others in a step, on average."""

    def simulation_bytes(self, *, full: bool = False) -> float:
        """Return what the whole team and its recorder take in one process."""
        # Listeners share a message that came in one frame, but each assembles its own fragments.
        payload = encoded_bytes((1, self._hypotheses.value_count), self.spec.inference.encoding)
        shares_messages = payload < self.spec.radio.largest_frame_bytes
        team = self.agents * self._agent_bytes(shares_messages=shares_messages)
        return team + self._sources_bytes + self._records_bytes(full=full)

    def daemon_bytes(self) -> float:
        """Return what one agent takes in a process of its own."""
        return self._agent_bytes(shares_messages=False) + self._sources_bytes

    def emulator_bytes(self, *, full: bool = False) -> float:
        """Return what the recorder takes, with a step's reports from the daemons."""
        report = self._hypotheses.value_count * _REPORTED_VALUE + self._verdicts * _REPORTED_VERDICT
        return self._records_bytes(full=full) + self.agents * report

    def testbed_bytes(self, daemons: int, *, full: bool = False) -> float:
        """Return what that many new daemons and a new emulator take, missions and all."""
        mission = self.agents * _VEHICLE
        emulator = PROCESS_BYTES + mission + self.emulator_bytes(full=full)
        return emulator + daemons * (_DAEMON_PROCESS + mission + self.daemon_bytes())

    def check_bytes(self) -> float:
        """Return what `check` takes, and so what drawing or planning a team does."""
        return self.agents * (
            self._hypotheses.source_count * _CHECKED_SOURCE + self.neighbours * _CONTACT
        )

    def _agent_bytes(self, *, shares_messages: bool) -> float:
        values = self._hypotheses.value_count
        algorithm = self._algorithm.memory_use(self.spec.inference.f, self._hypotheses)
        own = values * _VALUE + self._hypotheses.subject_count * _SUBJECT
        own += self._verdicts * _VERDICT + algorithm.own_bytes
        link = _LINK + algorithm.bytes_per_peer
        if not shares_messages:
            link += algorithm.messages_per_peer * values * _RECEIVED_VALUE
        if self.spec.has_flights:
            own += sum(agent.flight is not None for agent in self.spec.agents) * _TRACKER
            link += _FLIGHT_LINK
        return own + self.neighbours * link

    def _records_bytes(self, *, full: bool) -> float:
        beliefs = 3 if self._algorithm.sends_evidence else 2
        listed = beliefs * self._hypotheses.value_count if full else 0
        return self.agents * (self._verdicts * _RECORDED_VERDICT + listed * _LISTED_VALUE)

    @property
    def _algorithm(self) -> type[Algorithm]:
        return self.spec.inference.algorithm_class

    @property
    def _hypotheses(self) -> Hypotheses:
        return create_hypotheses(self.spec, self.agents)

    @property
    def _sources_bytes(self) -> int:
        if not self._algorithm.uses_rule:
            return 0
        return self.agents * self._hypotheses.source_count * _SOURCE

    @property
    def _verdicts(self) -> int:
        """An agent reaches this many verdicts. Where nobody can be cleared, they are few."""
        return self._hypotheses.subject_count if self._hypotheses.can_clear else 0
