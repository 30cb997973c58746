"""The input and the report of one agent's step. Neither holds the truth, which the agent lacks."""

from enum import StrEnum

import msgspec
from msgspec.structs import replace

from agentd.common.geometry import Cell, Position
from agentd.inference.beliefs import LogProbs
from agentd.inference.verdicts import Verdict
from agentd.mission.sensors import Observation


class StepInput(msgspec.Struct, frozen=True, tag="Sensing", array_like=True, omit_defaults=True):
    """All that a vehicle learns of the world in one step. None means that a value is unknown.

    The emulator sends this struct as it is, so its tag and field order are part of the testbed
    protocol.
    """

    step: int
    position: Cell | None
    """The vehicle's own cell. It is None off the grid too, and then the readings are not used."""
    readings: Observation | None
    """What the sensor saw, or None if it made no report."""
    unwatched: tuple[int, ...] = ()
    """The agents that the sensor could not look for, and of which it therefore says nothing."""
    navigation: Position | None = None
    """Where a vehicle on a flight is by its own navigation, on the grid or off it."""


class FlightStatus(StrEnum):
    """What a vehicle on a flight is doing. Only the last is an accusation."""

    WAITING = "waiting"
    ON_MISSION = "on_mission"
    HOLDING = "holding"
    RETURNING = "returning"
    LANDED = "landed"
    MISSING = "missing"
    OFF_MISSION = "off_mission"


class Grounds(msgspec.Struct, frozen=True, omit_defaults=True):
    """What a verdict rested on when it was reached."""

    step: int
    own_readings: bool
    peers: list[int]
    reason: str | None = None
    """For a vehicle on a flight, what it did: "62 m east of leg 4 for 5 s"."""


class Report(msgspec.Struct, frozen=True, kw_only=True, array_like=True):
    """Counts are of this step alone. Beliefs are flattened, test after test."""

    agent: int
    step: int
    readings: Observation | None
    """None when the sensor made no report."""
    heard: list[tuple[int, int]]
    """The sender and the belief's step, for each message accepted."""
    local_belief: LogProbs
    actual_belief: LogProbs
    """If this is what it sends, then from an adversary the lie."""
    suspicion: list[float]
    """By subject: the belief that the agent is compromised, or the hypothesis true."""
    verdicts: dict[int, Verdict]
    """Those that changed or, after a gap, all."""
    case_one: int
    collapsed: int
    impossible_readings: int
    rejected: dict[str, int]
    messages_sent: int
    bytes_sent: int
    grounds: dict[int, Grounds] = {}
    """For those of `verdicts` that are not undecided."""
    evidence: LogProbs | None = None
    """What the witness rule sends: from an adversary, the lie."""
    flight_status: dict[int, FlightStatus] = {}
    """The statuses that changed or, after a gap, all of them."""

    def with_changes_of(self, earlier: "Report | None") -> "Report":
        """Return this report with the changes of an earlier one, which its reader has missed."""
        if earlier is None:
            return self
        return replace(
            self,
            verdicts=earlier.verdicts | self.verdicts,
            grounds=earlier.grounds | self.grounds,
            flight_status=earlier.flight_status | self.flight_status,
        )
