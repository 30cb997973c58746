"""What a daemon's API says, field by field. See docs/reference/http.md."""

from typing import Literal

from msgspec import Struct
from msgspec.structs import replace

from agentd.basics.cells import Cell, Position
from agentd.inference.verdicts import Verdict
from agentd.orders.book import OrderEntry
from agentd.report import FlightStatus, Grounds

Phase = Literal["waiting", "flying", "finished"]
Difference = Literal["mission", "roster", "start"]


class Check(Struct, frozen=True):
    go: bool
    detail: str


class Peer(Struct, frozen=True, kw_only=True):
    """As its beacons show it."""

    id: int
    seconds_ago: float
    clock_error_seconds: float
    """Its clock less ours. Time on the way makes it seem behind."""
    differs_in: Difference | None


class Condition(Struct, frozen=True, kw_only=True):
    """What only the flight knows: the testbed's, or the field's."""

    checks: dict[str, Check]
    warnings: list[str] = []
    peers: list[Peer] = []
    position: Cell | None = None
    position_metres: Position | None = None
    time: float | None = None
    """Unix seconds, on the clock that the steps follow."""


class FlightEntry(Struct, frozen=True, kw_only=True):
    """What is known of one vehicle on a flight, beside its status."""

    since_step: int
    """The step at which its status last changed, or at which the daemon was started again."""
    claim_step: int | None
    claim: Position | None
    """Its latest claim, and the step of that."""
    reason: str | None
    """Why it is accused, if it is."""


class Status(Condition, frozen=True, kw_only=True):
    format: int = 1
    skyjury: str
    agent: int
    team: list[int]
    mission: str
    roster: str
    start: str | None
    phase: Phase
    step: int
    steps: int
    step_seconds: float
    ready: bool
    accused: list[int]
    excused: list[int] = []
    flight_status: dict[int, FlightStatus] = {}
    flights: dict[int, FlightEntry] = {}
    orders: list[OrderEntry] = []

    def without_positions(self) -> "Status":
        """Return the status as another machine may see it."""
        flights = {j: replace(flight, claim=None) for j, flight in self.flights.items()}
        return replace(self, position=None, position_metres=None, flights=flights)


class Finding(Struct, frozen=True, kw_only=True, omit_defaults=True):
    subject: int
    hypothesis: str | None = None
    """The subject's name, if it is a hypothesis."""
    verdict: Verdict
    grounds: Grounds | None
    flight_status: FlightStatus | None = None


class Suspicion(Struct, frozen=True, kw_only=True):
    """The probability that the subject is compromised or, if it is a hypothesis, true."""

    subject: int
    actual: float
    local: float
