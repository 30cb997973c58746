"""All that a daemon has told of itself, for its API to show. It outlasts any one sortie."""

import asyncio
import math
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple

from msgspec import Struct
from msgspec.structs import replace

from agentd import __version__
from agentd.agent.node import Node
from agentd.agent.orders import OrderEntry
from agentd.agent.report import FlightStatus, Grounds, Report
from agentd.common.geometry import Cell, Position
from agentd.common.start_time import format_start
from agentd.inference.verdicts import Verdict
from agentd.mission.model import Mission
from agentd.protocol.frames import Roster
from agentd.protocol.messages import Claim

# MERGED:
# What a daemon's API says, field by field. See docs/reference/http.md.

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


class Readiness(Struct, frozen=True, kw_only=True):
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


class Status(Readiness, frozen=True, kw_only=True):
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


class VerdictEntry(Struct, frozen=True, kw_only=True, omit_defaults=True):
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


# MERGED:
# All that a daemon has told of itself, for its API to show. It outlasts any one sortie.

_STARTING = Readiness(checks={"start-up": Check(False, "not yet done")})


class OrdersView(NamedTuple):
    """A node's orders at one moment, and what they have made of its mission."""

    orders: list[OrderEntry]
    excused: list[int]
    mission: Mission

    @classmethod
    def of(cls, node: Node) -> "OrdersView":
        entries = sorted(node.orders.entries(), key=lambda entry: entry.time_ns)
        return cls(entries, sorted(node.mind.excused), node.mission)


class DaemonStatus:
    def __init__(self, agent: int, mission: Mission, roster: Roster) -> None:
        self.agent, self.mission, self._roster = agent, mission, roster.digest
        self.phase: Phase = "waiting"
        self.start_ns: int | None = None
        self.step = self._first_step = self.impossible_readings = 0  # of this sortie
        self.flight_status = dict.fromkeys(mission.corridors, FlightStatus.WAITING)
        self.claims: dict[int, Claim] = {}
        self._status_steps = dict.fromkeys(mission.corridors, 0)
        self.findings = {j: self._finding(j, Verdict.UNDECIDED, None) for j in mission.subjects}
        self.actual_belief = self.local_belief = mission.hypotheses.belief_from(
            mission.problem.prior(agent)
        ).ravel()
        self.excused: list[int] = []
        self.orders: list[OrderEntry] = []
        self.counts: Counter[str] = Counter()
        self.heard: Counter[int] = Counter()
        self.rejected: Counter[str] = Counter()
        self.condition: Callable[[], Readiness] = lambda: _STARTING
        self.storage_faults: Callable[[], list[str]] = list
        self.revised = asyncio.Event()
        """Set, and replaced, when a verdict or a flight status changes."""

    def take_up(self, node: Node) -> None:
        """Show a node that is new, or has been restored."""
        self.phase, self.start_ns, self.step = "waiting", node.sortie.start_ns, node.step
        self._first_step = node.step
        self.impossible_readings = 0
        self.show_orders(OrdersView.of(node))
        self.actual_belief = node.actual_belief.ravel()
        self.local_belief = node.mind.local_belief.ravel()
        self.flight_status = dict.fromkeys(self.flight_status, FlightStatus.WAITING)
        self.flight_status |= node.flights.statuses
        self.claims, self._status_steps = {}, dict.fromkeys(self.flight_status, node.step)
        self._revise(
            [self._finding(j, verdict, node.grounds.get(j)) for j, verdict in node.verdicts.items()]
        )

    def show_orders(self, view: OrdersView) -> None:
        self.orders, self.excused, self.mission = view

    def post(self, report: Report, *, late: bool) -> list[VerdictEntry]:
        """Gives the verdicts that are new."""
        self.step = report.step
        self.impossible_readings += report.impossible_readings
        self.actual_belief, self.local_belief = report.actual_belief, report.local_belief
        self.heard.update(sender for sender, _ in report.heard)
        self.rejected.update(report.rejected)
        self.counts.update(
            late_steps=late,
            missed_readings=report.readings is None,
            impossible_readings=report.impossible_readings,
            case_one_updates=report.case_one,
            messages_sent=report.messages_sent,
            bytes_sent=report.bytes_sent,
        )
        changed = dict(report.flight_status.items() - self.flight_status.items())
        self.flight_status |= changed
        self._status_steps |= dict.fromkeys(changed, report.step)
        new_verdicts = self._revise(
            [
                self._finding(j, verdict, report.grounds.get(j))
                for j, verdict in report.verdicts.items()
            ]
        )
        self._revise([replace(self.findings[j], flight_status=new) for j, new in changed.items()])
        return new_verdicts

    def suspicions(self) -> list[Suspicion]:
        hypotheses = self.mission.hypotheses
        actual, local = (
            hypotheses.suspicion(hypotheses.statuses_in(belief)).tolist()
            for belief in (self.actual_belief, self.local_belief)
        )
        return [
            Suspicion(subject=subject, actual=actual[n], local=local[n])
            for n, subject in enumerate(self.mission.subjects)
        ]

    def status(self) -> Status:
        condition, spec = self.condition(), self.mission.spec
        return Status(
            skyjury=__version__,
            agent=self.agent,
            team=list(self.mission.ids),
            mission=self.mission.digest.hex(),
            roster=self._roster.hex(),
            start=None if self.start_ns is None else format_start(self.start_ns),
            phase=self.phase,
            step=self.step,
            steps=spec.steps,
            step_seconds=spec.step_seconds,
            ready=all(check.go for check in condition.checks.values()),
            accused=[j for j, found in self.findings.items() if found.verdict == Verdict.ACCUSED],
            excused=self.excused,
            orders=self.orders,
            flight_status=self.flight_status,
            flights={subject: self._flight_entry(subject) for subject in self.flight_status},
            checks=condition.checks,
            warnings=[*condition.warnings, *self.storage_faults(), *self._flight_warnings()],
            peers=condition.peers,
            position=condition.position,
            position_metres=condition.position_metres,
            time=condition.time,
        )

    def _flight_entry(self, subject: int) -> FlightEntry:
        claim, grounds = self.claims.get(subject), self.findings[subject].grounds
        return FlightEntry(
            since_step=self._status_steps[subject],
            claim_step=claim.step if claim else None,
            claim=claim.position.rounded() if claim else None,
            reason=grounds.reason if grounds else None,
        )

    def _flight_warnings(self) -> Iterator[str]:
        """Yield what the operator should know of vehicles that are not accused."""
        for subject, status in self.flight_status.items():
            claim, corridor = self.claims.get(subject), self.mission.corridors[subject]
            last_step = claim.step if claim else self._first_step
            silent_seconds = (self.step - last_step) * self.mission.spec.step_seconds
            if status == FlightStatus.LANDED:
                if claim and not corridor.is_landing_place(claim.position.x, claim.position.y):
                    metres = math.dist(claim.position[:2], corridor.home[:2])
                    yield f"agent {subject} made an unplanned landing {metres:,.0f} m from its home"
            elif (
                status == FlightStatus.MISSING
                or silent_seconds > self.mission.spec.inference.missing
            ):
                yield f"no position has come from agent {subject} for {silent_seconds:,.0f} s"

    def _revise(self, findings: list[VerdictEntry]) -> list[VerdictEntry]:
        new = [found for found in findings if found != self.findings[found.subject]]
        if new:
            self.findings |= {found.subject: found for found in new}
            self.revised.set()
            self.revised = asyncio.Event()
        return new

    def _finding(self, subject: int, verdict: Verdict, grounds: Grounds | None) -> VerdictEntry:
        problem = self.mission.spec.problem
        name = problem.hypotheses[subject] if problem else None
        status = self.flight_status.get(subject)
        return VerdictEntry(
            subject=subject, hypothesis=name, verdict=verdict, grounds=grounds, flight_status=status
        )
