"""Estimates of the memory that a team takes, beyond what a process holds once it has the mission.

Every agent has a belief and a verdict about every other, so most of it grows with the square of
the team. Each estimate is of the peak, when all verdicts have been reached. The constants are in
bytes, and are fitted to benchmarks/memory.py; docs/figures.md has its results.
"""

from dataclasses import dataclass

from agentd.mission.spec import MissionSpec
from agentd.protocol.messages import encoded_bytes

PROCESS_BYTES = 45_000_000
"""A new process that has loaded Skyjury."""

_DAEMON_PROCESS = 27_000_000  # Daemons on one machine share the pages of their libraries.
_VEHICLE = 7_000  # This is one agent's part of a loaded mission.

# An agent holds these for each number of its belief, each subject, and each vehicle on a flight.
_VALUE, _SUBJECT, _VERDICT, _TRACKER = 80, 70, 130, 2_600
_WITNESS_VALUE = 15  # The witness rule keeps f + 1 of them.
# The recorder holds these for each agent.
_RECORDED_VERDICT, _REPORTED_VERDICT, _REPORTED_VALUE, _LISTED_VALUE = 200, 260, 40, 100
# A listener holds these for each neighbour: in all, for each subject, and for each number.
_LINK, _FLIGHT_LINK, _PEER_IN_GROUNDS, _RECEIVED_VALUE = 850, 700, 12, 9
# Finding and checking the sources takes these for each agent and source set, and for each contact.
_SOURCE, _CHECKED_SOURCE, _CONTACT = 2, 28, 100


@dataclass(frozen=True)
class Footprint:
    spec: MissionSpec
    agents: int
    """The size of the team. For one that has yet to be drawn, it differs from the mission's."""
    neighbours: float = 0
    """How many others an agent hears in a step, on average."""

    def simulation_bytes(self, *, full: bool = False) -> float:
        """Return what the whole team and its recorder take in one process."""
        # Listeners share a message that came in one frame, but each assembles its own fragments.
        payload = encoded_bytes((1, self._values), self.spec.inference.encoding)
        shares_messages = payload < self.spec.radio.largest_frame_bytes
        team = self.agents * self._agent_bytes(shares_messages=shares_messages)
        return team + self._sources_bytes + self._records_bytes(full=full)

    def daemon_bytes(self) -> float:
        return self._agent_bytes(shares_messages=False) + self._sources_bytes

    def emulator_bytes(self, *, full: bool = False) -> float:
        """Return what the recorder takes, with a step's reports from the daemons."""
        report = self._values * _REPORTED_VALUE + self._verdicts * _REPORTED_VERDICT
        return self._records_bytes(full=full) + self.agents * report

    def testbed_bytes(self, daemons: int, *, full: bool = False) -> float:
        """Return what that many new daemons and a new emulator take, missions and all."""
        mission = self.agents * _VEHICLE
        emulator = PROCESS_BYTES + mission + self.emulator_bytes(full=full)
        return emulator + daemons * (_DAEMON_PROCESS + mission + self.daemon_bytes())

    def check_bytes(self) -> float:
        """Return what `check` takes, and so what drawing or planning a team does."""
        return self.agents * (self._source_sets * _CHECKED_SOURCE + self.neighbours * _CONTACT)

    def _agent_bytes(self, *, shares_messages: bool) -> float:
        inference, values, subjects = self.spec.inference, self._values, self._subjects
        own = values * _VALUE + subjects * _SUBJECT + self._verdicts * _VERDICT
        copies = 0 if shares_messages else 2 if inference.uses_quorums else 1
        link = _LINK + copies * values * _RECEIVED_VALUE
        if inference.algorithm == "witness":
            own += min(inference.f + 1, self.agents) * values * _WITNESS_VALUE
        if inference.uses_quorums:
            link += subjects * _PEER_IN_GROUNDS
        if self.spec.has_flights:
            own += sum(agent.flight is not None for agent in self.spec.agents) * _TRACKER
            link += _FLIGHT_LINK
        return own + self.neighbours * link

    def _records_bytes(self, *, full: bool) -> float:
        vectors = 3 if self.spec.inference.algorithm == "witness" else 2
        listed = vectors * self._values if full else 0
        return self.agents * (self._verdicts * _RECORDED_VERDICT + listed * _LISTED_VALUE)

    @property
    def _sources_bytes(self) -> int:
        return self.agents * self._source_sets * _SOURCE if self.spec.inference.uses_quorums else 0

    @property
    def _subjects(self) -> int:
        return len(self.spec.problem.hypotheses) if self.spec.problem else self.agents

    @property
    def _source_sets(self) -> int:
        return self._subjects**2 if self.spec.problem else self.agents

    @property
    def _verdicts(self) -> int:
        """How many an agent reaches. Under open hypotheses nobody is cleared, so they are few."""
        return 0 if self.spec.inference.hypotheses == "open" else self._subjects

    @property
    def _values(self) -> int:
        """How many numbers a belief has."""
        if self.spec.inference.hypotheses == "joint":
            return 1 << self.agents
        return self._subjects if self.spec.problem else 2 * self.agents
