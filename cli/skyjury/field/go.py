"""A team's go or no-go, from what each vehicle says of itself and what shows only side by side."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from msgspec import Struct

from agentd.api.status import Status
from agentd.feeds.vehicle_clock import TOLERANCE_STEPS
from agentd.field.readiness import DIFFERENCES
from agentd.orders.order import Action


class Answer(Struct, frozen=True, kw_only=True):
    address: str
    status: Status | None = None
    fault: str | None = None
    asked: float = 0.0
    answered: float = 0.0
    """On the asker's own clock, in Unix seconds."""


class Decision(Struct, frozen=True, kw_only=True):
    format: int = 1
    go: bool
    reasons: list[str]
    warnings: list[str]
    vehicles: list[Answer]


def decide(answers: Sequence[Answer]) -> Decision:
    revoked = _revoked([answer.status for answer in answers if answer.status])
    trusted = [
        answer for answer in answers if not answer.status or answer.status.agent not in revoked
    ]
    statuses = sorted((a.status for a in trusted if a.status), key=lambda status: status.agent)
    reasons = [
        *(f"{answer.address} {answer.fault}" for answer in answers if answer.fault),
        *_absentees(statuses, revoked),
        *_unheard(statuses),
        *_differences(statuses),
        *_clock_spread(trusted),
        *(
            f"agent {status.agent}'s {name}: {check.detail}"
            for status in statuses
            for name, check in status.checks.items()
            if not check.go
        ),
    ]
    warnings = [f"agent {s.agent}: {warning}" for s in statuses for warning in s.warnings]
    return Decision(go=not reasons, reasons=reasons, warnings=warnings, vehicles=list(answers))


def _revoked(statuses: Sequence[Status]) -> set[int]:
    """Return the agents that all the others have been ordered to ignore."""
    by_each = [
        (status.agent, {order.agent for order in status.orders if order.action == Action.REVOKE})
        for status in statuses
    ]
    named = {agent for holder, agents in by_each for agent in agents - {holder}}
    return {j for j in named if all(j == holder or j in agents for holder, agents in by_each)}


def _absentees(statuses: Sequence[Status], revoked: set[int]) -> Iterator[str]:
    agents = [status.agent for status in statuses]
    if absent := sorted(
        {agent for status in statuses for agent in status.team} - {*agents, *revoked}
    ):
        yield f"there is no answer from {_agents(absent)}"
    for twin in sorted({agent for agent in agents if agents.count(agent) > 1}):
        yield f"more than one address answers as agent {twin}"


def _unheard(statuses: Sequence[Status]) -> Iterator[str]:
    """A vehicle cannot tell that its own transmitter is dead."""
    in_the_field = [status for status in statuses if "peers" in status.checks]
    heard = {peer.id for status in in_the_field for peer in status.peers}
    if heard and (unheard := sorted({status.agent for status in in_the_field} - heard)):
        yield f"nobody hears {_agents(unheard)}; check the transmitter, link.peers and team_key"


def _differences(statuses: Sequence[Status]) -> Iterator[str]:
    """Vehicles out of each other's range cannot find these for themselves."""
    for field, difference in DIFFERENCES.items():
        camps: dict[str, list[int]] = defaultdict(list)
        for status in statuses:
            camps[getattr(status, field)].append(status.agent)
        most, *others = sorted(camps.values(), key=len, reverse=True) or [[]]
        for camp in others:
            verb = "has" if len(camp) == 1 else "have"
            yield f"{_agents(camp)} {verb} {difference} from {_agents(most)}"


def _clock_spread(answers: Sequence[Answer]) -> Iterator[str]:
    """Each clock was read at some moment between the question and the answer."""
    timed = [(a, a.status, a.status.time) for a in answers if a.status and a.status.time]
    if not timed:
        return
    fastest, fast = max((time - answer.answered, status.agent) for answer, status, time in timed)
    slowest, slow = min((time - answer.asked, status.agent) for answer, status, time in timed)
    tolerance = TOLERANCE_STEPS * min(status.step_seconds for _, status, _ in timed)
    if fastest - slowest > tolerance:
        yield (
            f"agent {fast}'s clock is at least {fastest - slowest:.3g} s ahead of agent {slow}'s; "
            f"{tolerance:g} s is tolerated"
        )


def _agents(ids: Sequence[int]) -> str:
    return f"agent{'s' * (len(ids) > 1)} {', '.join(map(str, ids))}"
