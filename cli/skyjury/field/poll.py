"""`skyjury status`: ask every vehicle, and show the team's go or no-go."""

import asyncio
import statistics
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import timedelta

import aiohttp
import msgspec

from agentd.api.status import Status
from agentd.basics.start_time import format_start, parse_start
from agentd.links.link import Address
from agentd.orders.order import Action
from agentd.report import FlightStatus
from agentd.runtime.terminal import echo, echo_json
from radio_emulator.recording.formats import to_json
from skyjury.field.client import UNREACHABLE, address_of, read_answer, session, why_unreachable
from skyjury.field.go import Answer, Decision, decide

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
