"""The routes of the daemon's HTTP API. See docs/reference/http.md."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from functools import partial
from typing import Annotated

import msgspec
from aiohttp import web
from nacl.signing import SigningKey

from agentd.api.access import Access
from agentd.api.board import Board
from agentd.api.metrics import CONTENT_TYPE, Metrics
from agentd.api.replies import errors_as_json, json_reply
from agentd.api.status import Finding
from agentd.config import ApiConfig
from agentd.feeds.senses import BadSensing, Sensed, parse_sensed
from agentd.links.link import Address, listening_on
from agentd.links.web import serving
from agentd.wire.rejections import Reason, Rejected
from agentd.wire.signing import vehicle_token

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

Sense = Callable[[Sensed], int | None]
TakeOrder = Callable[[list[bytes]], Awaitable[bool]]
"""It returns whether there is a sortie to take the frames for, and raises Rejected."""


@asynccontextmanager
async def serve_api(
    config: ApiConfig,
    key: SigningKey,
    board: Board,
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
    def __init__(self, board: Board, access: Access) -> None:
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
    def __init__(self, board: Board, access: Access) -> None:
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
            sensed = parse_sensed(await request.read(), self._board.mission, self._board.agent)
            return json_reply({"step": sense(sensed)})
        except BadSensing as error:
            return json_reply({"error": str(error)}, 409 if error.is_untimely else 400)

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


def _event(finding: Finding) -> bytes:
    return b"event: verdict\ndata: " + msgspec.json.encode(finding) + b"\n\n"
