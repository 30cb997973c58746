"""The routes of the daemon's HTTP API. See docs/reference/http.md."""

import asyncio
import socket
import time
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Iterator, Mapping
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from functools import partial
from itertools import product
from typing import Annotated, Any

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler
from nacl.signing import SigningKey
from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from agentd.agent.report import FlightStatus, StepInput
from agentd.daemon.config import ApiConfig
from agentd.daemon.readings import SensingError, UntimelySensingError, parse_sensing
from agentd.daemon.status import DaemonStatus, Status, VerdictEntry
from agentd.protocol.frames import Reason, Rejected, vehicle_token
from agentd.transport.http import (
    errors_as_json,
    has_token,
    host_name,
    is_a_domain,
    is_local,
    json_reply,
    serving,
)
from agentd.transport.udp import Address, listening_on

# MERGED:
# Who may do what with a daemon's API.
#
# Anyone who can reach it may read the verdicts, and may hand it an order, which proves itself by
# its
# signature. Only the vehicle itself may give readings or read positions. A request is the vehicle's
# if it comes from this machine, or if it carries the vehicle's token. That token is worked out from
# the vehicle's private key, so two vehicles can never be given the same one.

_REQUESTS_PER_SECOND = 20  # This is for each other machine.
_MOST_HOSTS = 256


class Access:
    def __init__(self, config: ApiConfig, vehicle_token: str) -> None:
        self._vehicle_token, self._local_token = vehicle_token, config.token
        machine = socket.gethostname()
        names = (
            Address.parse(config.listen).host,
            machine,
            f"{machine}.local",
            *(config.hosts or ()),
        )
        self._names, self._rate_limit = {host_name(name) for name in names} - {""}, RateLimit()

    @web.middleware
    async def apply(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        if has_token(request, self._vehicle_token):
            return await handler(request)
        # A false order costs one signature's check, and the operator's must never be crowded out.
        is_limited = request.method != "POST"
        if is_limited and not self._rate_limit.allows(request.remote, time.monotonic()):
            return json_reply({"error": f"ask at most {_REQUESTS_PER_SECOND} times a second"}, 429)
        # A web site can point its own name at this machine, and its pages could then read the API.
        name = host_name(request.headers.get("Host", "localhost"))
        if is_a_domain(name) and name not in self._names:
            problem = "the Host header names another machine"
            return json_reply({"error": f"{problem}; use an address, or list it in api.hosts"}, 403)
        return await handler(request)

    def is_the_vehicle(self, request: web.Request) -> bool:
        return is_local(request.remote) or has_token(request, self._vehicle_token)

    def why_not_the_sensor(self, request: web.Request) -> str | None:
        """Return why a request may not give readings, or None if it may."""
        if has_token(request, self._vehicle_token):
            return None
        if not is_local(request.remote):
            return (
                "only this vehicle may give its readings; from another machine, send what "
                "`skyjury token` prints on the vehicle, as Authorization: Bearer TOKEN"
            )
        if self._local_token and not has_token(request, self._local_token):
            return "send api.token, as Authorization: Bearer TOKEN"
        return None


class RateLimit:
    """An answer can cost as much as an update, and a hostile peer may be the one who asks."""

    def __init__(self) -> None:
        self._second, self._requests = 0, Counter[str | None]()

    def allows(self, host: str | None, now_seconds: float) -> bool:
        if is_local(host):
            return True
        if int(now_seconds) != self._second:
            self._second, self._requests = int(now_seconds), Counter()
        if host not in self._requests and len(self._requests) >= _MOST_HOSTS:
            return False
        self._requests[host] += 1
        return self._requests[host] <= _REQUESTS_PER_SECOND


# MERGED:
# The board, as Prometheus metrics. No label takes its value from anything that a peer sends.

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

_COUNTS = {
    "late_steps": "Updates that ended more than half a step after they were due.",
    "missed_readings": "Steps with no position, or no report from the sensor.",
    "impossible_readings": "Readings that fit no hypothesis.",
    "case_one_updates": "Updates that used peers' beliefs.",
    "messages_sent": "Beliefs sent.",
    "bytes_sent": "The bytes in their frames.",
}
_SUSPICIONS = {
    "open": "1 less the evidence that it has kept to its plan. It is no probability.",
    "named": "The chance that this hypothesis is true.",
}


class Metrics(Collector):
    def __init__(self, board: DaemonStatus) -> None:
        self._board, self._registry = board, CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)

    def text(self) -> bytes:
        return generate_latest(self._registry)

    def collect(self) -> Iterable[Metric]:
        return [*self._gauges(), *self._counters()]

    def _gauges(self) -> Iterator[Metric]:
        board, status = self._board, self._board.status()
        yield GaugeMetricFamily("skyjury_step", "The last step closed.", status.step)
        yield GaugeMetricFamily("skyjury_ready", "1 if every check is go.", status.ready)
        faults = len(board.storage_faults())
        yield GaugeMetricFamily("skyjury_storage_faults", "Files that cannot be written.", faults)
        checks = {name: check.go for name, check in status.checks.items()}
        yield _gauge("check", "1 if this check is go.", "check", checks)
        suspicion = {entry.subject: entry.actual for entry in board.suspicions()}
        meaning = _SUSPICIONS.get(
            board.mission.spec.inference.hypotheses, "The chance that it is compromised."
        )
        yield _gauge("suspicion", meaning, "subject", suspicion)
        for verdict in board.mission.hypotheses.wording[:2]:
            held = {j: found.verdict == verdict for j, found in board.findings.items()}
            yield _gauge(verdict.value, f"1 while it stands {verdict.value}.", "subject", held)
        if status.flight_status:
            yield from self._flight_gauges(status)
        errors = {peer.id: peer.clock_error_seconds for peer in status.peers}
        yield _gauge("peer_clock_error_seconds", "Its clock less ours.", "peer", errors)

    def _flight_gauges(self, status: Status) -> Iterator[Metric]:
        meaning = "1 for the status that this vehicle has, and 0 for the others."
        family = GaugeMetricFamily("skyjury_flight_status", meaning, labels=["subject", "status"])
        for (subject, present), each in product(status.flight_status.items(), FlightStatus):
            family.add_metric([str(subject), each.value], each == present)
        yield family
        ages = {
            subject: (status.step - flight.claim_step) * status.step_seconds
            for subject, flight in status.flights.items()
            if flight.claim_step is not None
        }
        yield _gauge(
            "claim_age_seconds", "The age of this vehicle's latest claim.", "subject", ages
        )

    def _counters(self) -> Iterator[Metric]:
        board = self._board
        for name, meaning in _COUNTS.items():
            yield CounterMetricFamily(f"skyjury_{name}", meaning, board.counts[name])
        heard = {peer: board.heard[peer] for peer in board.mission.ids if peer != board.agent}
        yield _counter("messages_heard", "Beliefs accepted.", "peer", heard)
        rejected = {reason.value: board.rejected[reason.value] for reason in Reason}
        yield _counter("rejected", "What arrived and was refused.", "reason", rejected)


def _gauge(name: str, meaning: str, label: str, values: Mapping[Any, float]) -> Metric:
    return _filled(GaugeMetricFamily(f"skyjury_{name}", meaning, labels=[label]), values)


def _counter(name: str, meaning: str, label: str, values: Mapping[Any, float]) -> Metric:
    return _filled(CounterMetricFamily(f"skyjury_{name}", meaning, labels=[label]), values)


def _filled(family: GaugeMetricFamily | CounterMetricFamily, values: Mapping[Any, float]) -> Metric:
    for label, value in values.items():
        family.add_metric([str(label)], value)
    return family


# MERGED:
# The routes of the daemon's HTTP API. See docs/reference/http.md.

_MAX_BODY_BYTES = 2**18  # This holds a reading of each of 10,000 agents, or the largest order.
_KEEP_ALIVE_SECONDS = 15
_ORDER_REFUSALS = {
    Reason.UNKNOWN_SENDER: (
        403,
        "this vehicle's roster has no operator's key, so it takes no order",
    ),
    Reason.BAD_SIGNATURE: (
        403,
        "the operator has not signed that for this vehicle's mission, roster and start time",
    ),
    Reason.MALFORMED: (400, "that is not an order which this vehicle can obey"),
}

Sense = Callable[[StepInput, float | None], int | None]
TakeOrder = Callable[[list[bytes]], Awaitable[bool]]
"""It returns whether there is a sortie to take the frames for, and raises Rejected."""


@asynccontextmanager
async def serve_api(
    config: ApiConfig,
    key: SigningKey,
    board: DaemonStatus,
    sense: Sense | None = None,
    take_order: TakeOrder | None = None,
) -> AsyncIterator[Address]:
    """Yield the address that was bound. In the testbed, the emulator gives readings and orders."""
    address, access = Address.parse(config.listen), Access(config, vehicle_token(key))
    views = _Views(board, access)
    app = web.Application(
        client_max_size=_MAX_BODY_BYTES, middlewares=[access.apply, errors_as_json]
    )
    app.add_routes(
        [
            web.get("/health", views.health),
            web.get("/ready", views.ready),
            web.get("/status", views.status),
            web.get("/beliefs", views.beliefs),
            web.get("/verdicts", views.verdicts),
            web.get("/verdicts/stream", views.verdict_stream, allow_head=False),
            web.get("/metrics", views.metrics),
            *_Intake(board, access).routes(sense, take_order),
        ]
    )
    async with AsyncExitStack() as stack:
        with listening_on(address, "give another api.listen"):
            port = await stack.enter_async_context(serving(app, address))
        yield Address(address.host, port)


class _Views:
    def __init__(self, board: DaemonStatus, access: Access) -> None:
        self._board, self._access, self._metrics = board, access, Metrics(board)

    async def health(self, request: web.Request) -> web.Response:
        return json_reply({"healthy": True})

    async def ready(self, request: web.Request) -> web.Response:
        status = self._board.status()
        return json_reply(
            {"ready": status.ready, "checks": status.checks}, 200 if status.ready else 503
        )

    async def status(self, request: web.Request) -> web.Response:
        status, is_the_vehicle = self._board.status(), self._access.is_the_vehicle(request)
        return json_reply(status if is_the_vehicle else status.without_positions())

    async def beliefs(self, request: web.Request) -> web.Response:
        board = self._board
        body: dict[str, object] = {"step": board.step, "suspicion": board.suspicions()}
        if "full" in request.query:
            body |= {
                "log_actual": board.actual_belief.tolist(),
                "log_local": board.local_belief.tolist(),
            }
        return json_reply(body)

    async def verdicts(self, request: web.Request) -> web.Response:
        return json_reply(
            {"step": self._board.step, "verdicts": list(self._board.findings.values())}
        )

    async def verdict_stream(self, request: web.Request) -> web.StreamResponse:
        """Every verdict as it stands, and then each change.

        Nothing queues for a slow reader: it is sent what differs from what it last had.
        """
        headers = {"Content-Type": "text/event-stream", "Cache-Control": "no-cache"}
        response, sent = web.StreamResponse(headers=headers), set[bytes]()
        with suppress(ConnectionError):
            await response.prepare(request)
            while True:
                revised, events = self._board.revised, map(_event, self._board.findings.values())
                standing = list(events)
                news = b"".join(event for event in standing if event not in sent)
                sent = set(standing)
                await response.write(news or b":\n\n")
                with suppress(TimeoutError):
                    async with asyncio.timeout(_KEEP_ALIVE_SECONDS):
                        await revised.wait()
        return response

    async def metrics(self, request: web.Request) -> web.Response:
        return web.Response(body=self._metrics.text(), headers={"Content-Type": CONTENT_TYPE})


class _OrderBody(msgspec.Struct, forbid_unknown_fields=True):
    frames: Annotated[list[bytes], msgspec.Meta(min_length=1)]


class _Intake:
    def __init__(self, board: DaemonStatus, access: Access) -> None:
        self._board, self._access = board, access

    def routes(self, sense: Sense | None, take_order: TakeOrder | None) -> Iterator[web.RouteDef]:
        if sense:
            yield web.post("/sensing", partial(self._sense, sense))
        if take_order:
            yield web.post("/orders", partial(self._order, take_order))

    async def _sense(self, sense: Sense, request: web.Request) -> web.Response:
        if problem := self._access.why_not_the_sensor(request):
            return json_reply({"error": problem}, 403)
        if (refusal := _refuse_unless_json(request)) is not None:
            return refusal
        try:
            body = await request.read()
            sample, unix_time = parse_sensing(body, self._board.mission, self._board.agent)
            return json_reply({"step": sense(sample, unix_time)})
        except UntimelySensingError as error:
            return json_reply({"error": str(error)}, 409)
        except SensingError as error:
            return json_reply({"error": str(error)}, 400)

    async def _order(self, take_order: TakeOrder, request: web.Request) -> web.Response:
        if (refusal := _refuse_unless_json(request)) is not None:
            return refusal
        try:
            frames = msgspec.json.decode(await request.read(), type=_OrderBody).frames
        except (msgspec.DecodeError, UnicodeError, RecursionError):
            return json_reply({"error": 'send an order as {"frames": [...]}, in Base64'}, 400)
        try:
            if not await take_order(frames):
                return json_reply({"error": "no sortie is under way, or set to start"}, 409)
        except Rejected as rejection:
            status, problem = _ORDER_REFUSALS[rejection.reason]
            return json_reply({"error": problem}, status)
        return json_reply({"orders": self._board.orders})


def _refuse_unless_json(request: web.Request) -> web.Response | None:
    """Return the refusal of a request that is from a web page, or is not JSON."""
    if "Origin" in request.headers:
        return json_reply({"error": "a web page may not give readings or orders"}, 403)
    if request.content_type != "application/json":
        return json_reply({"error": "send it as Content-Type: application/json"}, 415)
    return None


def _event(finding: VerdictEntry) -> bytes:
    return b"event: verdict\ndata: " + msgspec.json.encode(finding) + b"\n\n"
