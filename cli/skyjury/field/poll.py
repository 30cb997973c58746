"""`skyjury status`: ask every vehicle, and show the team's go or no-go."""

import asyncio
import os
import statistics
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import timedelta

import aiohttp
import msgspec

from agentd.api.status import Status
from agentd.basics.defaults import API_PORT
from agentd.basics.errors import InputError
from agentd.basics.start_time import format_start, parse_start
from agentd.links.link import Address
from radio_emulator.recording.directory import to_json
from skyjury.field.go import Answer, Decision, decide
from skyjury.output.words import printable

_ANSWER_SECONDS, _AGAIN_SECONDS = 5, 0.25
_MAX_ANSWER_BYTES = 4 * 2**20  # one of the vehicles may be hostile

UNREACHABLE = TimeoutError, aiohttp.ClientError, ValueError, msgspec.DecodeError, RecursionError


def poll_team(vehicles: Sequence[str], as_json: bool, wait_seconds: float) -> bool:
    addresses = list(dict.fromkeys(map(address_of, vehicles)))
    deadline = time.monotonic() + wait_seconds
    while not (decision := decide(asyncio.run(_ask_all(addresses)))).go:
        if time.monotonic() >= deadline:
            break
        time.sleep(_AGAIN_SECONDS)
    print(to_json(decision).decode().rstrip() if as_json else _describe(decision))
    return decision.go


def address_of(text: str) -> Address:
    place = text.strip().removeprefix("http://").removesuffix("/status").rstrip("/")
    try:
        return Address.parse(place if ":" in place.rpartition("]")[2] else f"{place}:{API_PORT}")
    except ValueError as error:
        raise InputError(f"{text}: {error}") from None


def session() -> aiohttp.ClientSession:
    timeout, connector = aiohttp.ClientTimeout(_ANSWER_SECONDS), aiohttp.TCPConnector(limit=0)
    return aiohttp.ClientSession(timeout=timeout, connector=connector, auto_decompress=False)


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


def _describe(decision: Decision) -> str:
    statuses = [(a.address, a.status) for a in decision.vehicles if a.status]
    names = list(dict.fromkeys(name for _, status in statuses for name in status.checks))
    rows = [["agent", "address", "phase", "step", *names, "accuses"]] if statuses else []
    for address, status in sorted(statuses, key=lambda pair: pair[1].agent):
        checks = [status.checks.get(name) for name in names]
        marks = ["-" if check is None else "go" if check.go else "NO-GO" for check in checks]
        accused = ",".join(map(str, status.accused)) or "nobody"
        progress = f"{status.step}/{status.steps}"
        rows.append([str(status.agent), address, status.phase, progress, *marks, accused])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        *("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows),
        *_countdown([status for _, status in statuses]),
        *(f"warning: {warning}" for warning in decision.warnings),
        *(f"no-go: {reason}" for reason in decision.reasons),
        "The team is GO." if decision.go else "The team is NO-GO.",
    ]
    return "\n".join(map(printable, lines))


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
