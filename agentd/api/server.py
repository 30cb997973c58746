"""The daemon's HTTP API. Anyone who can reach it may read; only the vehicle may write."""

import asyncio
import hmac
import time
from collections import Counter
from collections.abc import AsyncIterator, Callable, Collection, Iterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from functools import partial

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler

from agentd.api.board import Board
from agentd.api.metrics import CONTENT_TYPE, Metrics
from agentd.api.replies import errors_as_json, json_reply
from agentd.api.status import Finding
from agentd.config import ApiConfig
from agentd.feeds.senses import BadSensing, Sensed, parse_sensed
from agentd.links.link import Address, listening_on
from agentd.links.web import is_local, serving

_MAX_BODY_BYTES = 2**18  # a reading of each of 10,000 agents
_KEEP_ALIVE_SECONDS = 15
_READS_PER_SECOND = 20  # for each other machine
_MOST_HOSTS = 256

Sense = Callable[[Sensed], int | None]
Excuse = Callable[[Collection[int]], bool]


@asynccontextmanager
async def serve_api(
    config: ApiConfig, board: Board, sense: Sense | None = None, excuse: Excuse | None = None
) -> AsyncIterator[Address]:
    """With no `sense` or `excuse`, those come from the emulator. Gives the address bound."""
    address, views = Address.parse(config.listen), _Views(board)
    middlewares = [_RateLimit().apply, errors_as_json]
    app = web.Application(client_max_size=_MAX_BODY_BYTES, middlewares=middlewares)
    app.add_routes(
        [
            web.get("/health", views.health),
            web.get("/ready", views.ready),
            web.get("/status", views.status),
            web.get("/beliefs", views.beliefs),
            web.get("/verdicts", views.verdicts),
            web.get("/verdicts/stream", views.verdict_stream, allow_head=False),
            web.get("/metrics", views.metrics),
            *_Intake(config.token, board).routes(sense, excuse),
        ]
    )
    async with AsyncExitStack() as stack:
        with listening_on(address, "give another api.listen"):
            port = await stack.enter_async_context(serving(app, address))
        yield Address(address.host, port)


class _RateLimit:
    """An answer can cost as much as an update, and a hostile peer may be the one who asks."""

    def __init__(self) -> None:
        self._second, self._reads = 0, Counter[str | None]()

    @web.middleware
    async def apply(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        if request.method != "POST" and not self.allows(request.remote, time.monotonic()):
            return json_reply({"error": f"ask at most {_READS_PER_SECOND} times a second"}, 429)
        return await handler(request)

    def allows(self, host: str | None, now_seconds: float) -> bool:
        if is_local(host):
            return True
        if int(now_seconds) != self._second:
            self._second, self._reads = int(now_seconds), Counter()
        if host not in self._reads and len(self._reads) >= _MOST_HOSTS:
            return False
        self._reads[host] += 1
        return self._reads[host] <= _READS_PER_SECOND


class _Views:
    def __init__(self, board: Board) -> None:
        self._board, self._metrics = board, Metrics(board)

    async def health(self, request: web.Request) -> web.Response:
        return json_reply({"healthy": True})

    async def ready(self, request: web.Request) -> web.Response:
        status = self._board.status()
        return json_reply(
            {"ready": status.ready, "checks": status.checks}, 200 if status.ready else 503
        )

    async def status(self, request: web.Request) -> web.Response:
        return json_reply(self._board.status())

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


class _Excuse(msgspec.Struct, forbid_unknown_fields=True):
    agent: int


class _Intake:
    def __init__(self, token: str | None, board: Board) -> None:
        self._token, self._board = token, board

    def routes(self, sense: Sense | None, excuse: Excuse | None) -> Iterator[web.RouteDef]:
        if sense:
            yield self._route("/sensing", partial(self._sense, sense))
        if excuse:
            yield self._route("/excuse", partial(self._excuse, excuse))

    def _route(self, path: str, obey: Callable[[bytes], web.Response]) -> web.RouteDef:
        async def take(request: web.Request) -> web.Response:
            if refusal := self._refusal(request):
                return json_reply({"error": refusal}, 403)
            if request.content_type != "application/json":
                return json_reply({"error": "send it as Content-Type: application/json"}, 415)
            return obey(await request.read())

        return web.post(path, take)

    def _sense(self, sense: Sense, body: bytes) -> web.Response:
        try:
            return json_reply(
                {"step": sense(parse_sensed(body, self._board.mission, self._board.agent))}
            )
        except BadSensing as error:
            return json_reply({"error": str(error)}, 409 if error.is_untimely else 400)

    def _excuse(self, excuse: Excuse, body: bytes) -> web.Response:
        try:
            agents = [msgspec.json.decode(body, type=_Excuse, strict=False).agent]
        except (msgspec.DecodeError, UnicodeError, RecursionError):
            return json_reply({"error": 'name one agent, as in {"agent": 2}'}, 400)
        if objection := self._board.mission.objection_to_excusing(agents):
            return json_reply({"error": objection}, 400)
        if not excuse(agents):
            return json_reply({"error": "no sortie is under way, or set to start"}, 409)
        return json_reply({"excused": self._board.excused})

    def _refusal(self, request: web.Request) -> str | None:
        """Whoever may give readings or excuses decides what this agent believes."""
        if "Origin" in request.headers:
            return "a web page may not give readings or excuses"
        if self._token is None:
            return None if is_local(request.remote) else "only this machine may; or set api.token"
        given = request.headers.get("Authorization", "").encode(errors="replace")
        is_right = hmac.compare_digest(given, f"Bearer {self._token}".encode())
        return None if is_right else "send api.token, as Authorization: Bearer TOKEN"


def _event(finding: Finding) -> bytes:
    return b"event: verdict\ndata: " + msgspec.json.encode(finding) + b"\n\n"
