"""`skyjury status`: ask every vehicle, and show the team's go or no-go."""

import asyncio
import os
import statistics
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import timedelta

import aiohttp
import msgspec
from msgspec import Struct

from agentd.agent.orders import Action
from agentd.agent.report import FlightStatus
from agentd.common.console import echo, echo_json
from agentd.common.defaults import API_PORT, TOLERANCE_STEPS
from agentd.common.errors import InputError
from agentd.common.start_time import format_start, parse_start
from agentd.daemon.api_types import DIFFERENCES, Status
from agentd.transport.link import Address
from radio_emulator.run.formats import to_json

# MERGED:
# Asking vehicles' daemons over HTTP, when any of them may be absent or hostile.

_ANSWER_SECONDS = 5
_MAX_ANSWER_BYTES = 4 * 2**20

UNREACHABLE = TimeoutError, aiohttp.ClientError, ValueError, msgspec.DecodeError, RecursionError


def address_of(text: str) -> Address:
    place = text.strip().removeprefix("http://").removesuffix("/status").rstrip("/")
    try:
        return Address.parse(place, API_PORT)
    except ValueError as error:
        raise InputError(f"{text}: {error}") from None


def session() -> aiohttp.ClientSession:
    timeout, connector = aiohttp.ClientTimeout(_ANSWER_SECONDS), aiohttp.TCPConnector(limit=0)
    # To keep web pages out, a daemon refuses names that it does not know. Our user may give any.
    return aiohttp.ClientSession(
        timeout=timeout, connector=connector, headers={"Host": "localhost"}, auto_decompress=False
    )


async def read_answer(response: aiohttp.ClientResponse) -> bytearray:
    body = bytearray()
    while len(body) < _MAX_ANSWER_BYTES and (more := await response.content.readany()):
        body += more
    return body


def why_unreachable(error: Exception) -> str:
    if isinstance(error, TimeoutError):
        return f"did not answer in {_ANSWER_SECONDS} s"
    if isinstance(error, aiohttp.ClientConnectorError):
        code = error.os_error.errno or 0
        return f"cannot be reached: {os.strerror(code) if code > 0 else error.os_error.strerror}"
    return "does not answer as an agentd does"


# MERGED:
# A team's go or no-go, from what each vehicle says of itself and what shows only side by side.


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


# MERGED:
# `skyjury status`: ask every vehicle, and show the team's go or no-go.

_AGAIN_SECONDS = 0.25


def poll_team(vehicles: Sequence[str], as_json: bool, wait_seconds: float) -> bool:
    addresses = list(dict.fromkeys(map(address_of, vehicles)))
    deadline = time.monotonic() + wait_seconds
    while not (decision := decide(asyncio.run(_ask_all(addresses)))).go:
        if time.monotonic() >= deadline:
            break
        time.sleep(_AGAIN_SECONDS)
    if as_json:
        echo_json(to_json(decision))
    else:
        echo(*_describe(decision))
    return decision.go


async def _ask_all(addresses: Sequence[Address]) -> list[Answer]:
    async with session() as client:
        return await asyncio.gather(*(_ask(client, address) for address in addresses))


async def _ask(client: aiohttp.ClientSession, address: Address) -> Answer:
    asked = time.time()
    try:
        async with client.get(f"http://{address}/status", allow_redirects=False) as response:
            answered = time.time()
            status = msgspec.json.decode(await read_answer(response), type=Status)
    except UNREACHABLE as error:
        return Answer(address=str(address), fault=why_unreachable(error))
    return Answer(address=str(address), status=status, asked=asked, answered=answered)


def _describe(decision: Decision) -> list[str]:
    statuses = [(a.address, a.status) for a in decision.vehicles if a.status]
    names = list(dict.fromkeys(name for _, status in statuses for name in status.checks))
    rows = [["agent", "address", "phase", "step", *names, "accuses"]] if statuses else []
    for address, status in sorted(statuses, key=lambda pair: pair[1].agent):
        checks = [status.checks.get(name) for name in names]
        marks = ["-" if check is None else "go" if check.go else "NO-GO" for check in checks]
        accused = ",".join(map(str, status.accused)) or "nobody"
        progress = f"{status.step}/{status.steps}"
        rows.append([str(status.agent), address, status.phase, progress, *marks, accused])
    return [
        *_aligned(rows),
        *_flights([status for _, status in statuses]),
        *_orders([status for _, status in statuses]),
        *_countdown([status for _, status in statuses]),
        *(f"warning: {warning}" for warning in decision.warnings),
        *(f"no-go: {reason}" for reason in decision.reasons),
        "The team is GO." if decision.go else "The team is NO-GO.",
    ]


def _aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def _flights(statuses: Sequence[Status]) -> list[str]:
    """Return a table of each vehicle's flight status, with the agents that give it that status."""
    views: dict[tuple[int, FlightStatus], list[Status]] = defaultdict(list)
    for status in sorted(statuses, key=lambda status: status.agent):
        for subject in status.flight_status.keys() & status.flights.keys():
            views[subject, status.flight_status[subject]].append(status)
    rows = [["vehicle", "flight status", "for", "say agents", "why"]] if views else []
    for (subject, flight_status), holders in sorted(views.items()):
        entries = [(status, status.flights[subject]) for status in holders]
        seconds = max((s.step - entry.since_step) * s.step_seconds for s, entry in entries)
        reason = next((entry.reason for _, entry in entries if entry.reason), "")
        agents = ",".join(str(status.agent) for status in holders)
        rows.append([str(subject), flight_status.value, f"{seconds:,.0f} s", agents, reason])
    return _aligned(rows)


def _orders(statuses: Sequence[Status]) -> list[str]:
    """Return a table of the orders that any vehicle holds, with who holds and who lacks each."""
    holders: dict[tuple[int, Action, int], set[int]] = defaultdict(set)
    for status in statuses:
        for order in status.orders:
            holders[order.time_ns, order.action, order.agent].add(status.agent)
    answering = {status.agent for status in statuses}
    absent = {agent for status in statuses for agent in status.team} - answering
    rows = [["order", "given at", "held by", "not by", "unknown"]] if holders else []
    for (time_ns, action, agent), holding in sorted(holders.items()):
        groups = holding, answering - holding, absent
        lists = (",".join(map(str, sorted(agents))) or "-" for agents in groups)
        rows.append([f"{action} agent {agent}", f"{time_ns // 10**9:+,} s", *lists])
    return _aligned(rows)


def _countdown(statuses: Sequence[Status]) -> Iterator[str]:
    """By the vehicles' clocks, which may not be ours."""
    starts, times = {s.start for s in statuses}, [s.time for s in statuses if s.time]
    if len(starts) == 1 and (start := starts.pop()) and times:
        with suppress(ValueError, OverflowError):  # from a hostile vehicle
            start_ns = parse_start(start)
            wait = round(start_ns / 1e9 - statistics.median(times))
            when = (
                f"in {timedelta(seconds=wait)}" if wait > 0 else f"{timedelta(seconds=-wait)} ago"
            )
            yield f"The start is at {format_start(start_ns)}, {when}."
