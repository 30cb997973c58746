"""Datagrams over HTTP: `POST /frames`, with a msgpack array of them as the body."""

import asyncio
import hmac
import ipaddress
import logging
from collections import Counter, deque
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from typing import Annotated
from urllib.parse import urlsplit

import aiohttp
import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler

from agentd.protocol.receiver import Endpoint
from agentd.transport.udp import Address, Link

# MERGED:
# Answers in JSON, errors included.


def json_reply(body: object, status: int = 200) -> web.Response:
    data = msgspec.json.encode(body) + b"\n"
    return web.Response(body=data, status=status, content_type="application/json")


@web.middleware
async def errors_as_json(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except web.HTTPClientError as error:
        response = json_reply({"error": error.reason.lower()}, error.status)
        if "Allow" in error.headers:
            response.headers["Allow"] = error.headers["Allow"]
        return response


# MERGED:
# Serving HTTP where a hostile peer can reach: in bounded memory, and with no line in the log.

_MOST_CONNECTIONS, _MOST_FROM_ONE_HOST = 384, 32  # two servers stay under the usual 1024 files
_MOST_UPLOAD_BYTES = 16 * 2**20

_SILENT = logging.Logger("agentd.transport.http", level=logging.CRITICAL + 1)


@asynccontextmanager
async def serving(app: web.Application, address: Address) -> AsyncIterator[int]:
    """Gives the port. Raises OSError."""
    runner = web.AppRunner(
        app,
        access_log=None,
        logger=_SILENT,  # it would print a traceback for each malformed request
        shutdown_timeout=0.1,
        handler_cancellation=True,
        auto_decompress=False,
    )
    await runner.setup()
    try:
        assert runner.server is not None
        handlers = runner.server
        server = await asyncio.get_running_loop().create_server(
            lambda: _ConnectionLimiter(handlers), *address
        )
        try:
            yield server.sockets[0].getsockname()[1]
        finally:
            server.close()
    finally:
        await runner.cleanup()


def is_local(host: str | None) -> bool:
    return host == "::1" or (host or "").removeprefix("::ffff:").startswith("127.")


def has_token(request: web.Request, token: str) -> bool:
    given = request.headers.get("Authorization", "").encode(errors="replace")
    return hmac.compare_digest(given, f"Bearer {token}".encode())


def host_name(host: str) -> str:
    """Return a Host header's name, in lower case and with no port. It is empty if malformed."""
    try:
        return (urlsplit(f"//{host}").hostname or "").removesuffix(".")
    except ValueError:
        return ""


def is_a_domain(name: str) -> bool:
    """Return whether a web site could own this name, and so point it at this machine."""
    try:
        ipaddress.ip_address(name)
    except ValueError:
        return name != "localhost"
    return False


class BodyLimiter:
    """Bodies on their way in. When they hold too much, the host that holds the most gives way."""

    def __init__(self) -> None:
        self._bodies: dict[asyncio.Transport, bytearray] = {}

    async def read(self, request: web.Request) -> bytearray:
        """Raises ConnectionError."""
        if (transport := request.transport) is None:
            raise ConnectionResetError
        body = self._bodies[transport] = bytearray()
        try:
            while chunk := await request.content.readany():
                body += chunk
                if len(body) > request.client_max_size:
                    raise web.HTTPRequestEntityTooLarge(request.client_max_size, len(body))
                while sum(map(len, self._bodies.values())) > _MOST_UPLOAD_BYTES:
                    self._cut_off_the_greediest()
        finally:
            self._bodies.pop(transport, None)
        return body

    def _cut_off_the_greediest(self) -> None:
        held: Counter[str | None] = Counter()
        for transport, body in self._bodies.items():
            held[_host(transport)] += len(body)
        greediest = max(self._bodies, key=lambda t: (held[_host(t)], len(self._bodies[t])))
        self._bodies.pop(greediest).clear()
        greediest.abort()


class _ConnectionLimiter(asyncio.Protocol):
    """Hands each connection to aiohttp, and makes room for it by closing the oldest of too many.

    Refusing the newest instead would let idle connections keep everyone else out.
    """

    def __init__(self, handlers: web.Server) -> None:
        self._handlers = handlers

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        by_host: dict[str | None, list[asyncio.Transport]] = {}
        for other in self._handlers.connections:
            if other.transport and not other.transport.is_closing():
                by_host.setdefault(_host(other.transport), []).append(other.transport)
        if len(its_own := by_host.get(_host(transport), [])) >= _MOST_FROM_ONE_HOST:
            its_own[0].abort()
        elif sum(map(len, by_host.values())) >= _MOST_CONNECTIONS:
            greediest = max(by_host, key=lambda host: (not is_local(host), len(by_host[host])))
            by_host[greediest][0].abort()
        handler = self._handlers()
        transport.set_protocol(handler)
        handler.connection_made(transport)


def _host(transport: asyncio.BaseTransport) -> str | None:
    host: str | None = (transport.get_extra_info("peername") or [None])[0]
    return host


# MERGED:
# Datagrams over HTTP: `POST /frames`, with a msgpack array of them as the body.

PATH = "/frames"
CONTENT_TYPE = "application/msgpack"
MAX_BODY_BYTES = 2**20
MAX_BATCH = 1024  # so that one request cannot hold up a step
MAX_BACKLOG_BYTES = 16 * 2**20
_MSGPACK_HEADER_BYTES = 5
_POST_SECONDS = 10

_Batch = Annotated[list[bytes], msgspec.Meta(max_length=MAX_BATCH)]


class HttpLink(Link):
    def __init__(
        self, backlog_bytes: int | None = None, post_seconds: float = _POST_SECONDS
    ) -> None:
        """`backlog_bytes` is the most that waits for one peer."""
        super().__init__()
        self._backlog_bytes, self._post_seconds = backlog_bytes or MAX_BACKLOG_BYTES, post_seconds
        self._server, self._uploads = AsyncExitStack(), BodyLimiter()

    async def listen(self, address: Address) -> None:
        app = web.Application(client_max_size=MAX_BODY_BYTES)
        app.router.add_post(PATH, self._receive)
        self.port = await self._server.enter_async_context(serving(app, address))
        self._session = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(limit=0),  # peers out of range must not hold up the rest
            timeout=aiohttp.ClientTimeout(total=self._post_seconds),
            cookie_jar=aiohttp.DummyCookieJar(),
            auto_decompress=False,
        )
        self._outboxes: dict[Address, _Outbox] = {}

    def send(self, datagram: bytes, to: Address) -> None:
        if self._session.closed:
            return
        if to not in self._outboxes:
            self._outboxes[to] = _Outbox(self._session, f"http://{to}{PATH}", self._backlog_bytes)
        self._outboxes[to].put(datagram)

    async def close(self) -> None:
        for outbox in self._outboxes.values():
            outbox.task.cancel()
        await self._session.close()
        await self._server.aclose()

    async def _receive(self, request: web.Request) -> web.Response:
        # A web page cannot send this type without a preflight request, which we do not answer.
        if request.content_type != CONTENT_TYPE:
            raise web.HTTPUnsupportedMediaType(text=f"send {CONTENT_TYPE}")
        try:
            datagrams = msgspec.msgpack.decode(await self._uploads.read(request), type=_Batch)
        except (msgspec.DecodeError, ConnectionError):
            raise web.HTTPBadRequest(text="send a msgpack array of binary frames") from None
        peer = request.transport and request.transport.get_extra_info("peername")
        source = Endpoint(request.remote or "", peer[1] if peer else None)
        for datagram in datagrams:
            self.on_datagram_from(datagram, source)
        return web.Response(status=204)


class _Outbox:
    """One request at a time to one peer: order is kept, and a slow peer holds up no other."""

    def __init__(self, session: aiohttp.ClientSession, url: str, most_bytes: int) -> None:
        self._most_bytes = most_bytes
        self._backlog: deque[bytes] = deque()
        self._backlog_bytes = 0
        self._filled = asyncio.Event()
        self.task = asyncio.create_task(self._post_for_ever(session, url))

    def put(self, datagram: bytes) -> None:
        self._backlog.append(datagram)
        self._backlog_bytes += len(datagram)
        while self._backlog_bytes > self._most_bytes:
            self._pop()
        self._filled.set()

    def _pop(self) -> bytes:
        self._backlog_bytes -= len(self._backlog[0])
        return self._backlog.popleft()

    def _next_body(self) -> bytes:
        batch: list[bytes] = []
        room = MAX_BODY_BYTES - _MSGPACK_HEADER_BYTES
        while self._backlog and len(batch) < MAX_BATCH:
            if (room := room - len(self._backlog[0]) - _MSGPACK_HEADER_BYTES) <= 0:
                break
            batch.append(self._pop())
        if not self._backlog:
            self._filled.clear()
        return msgspec.msgpack.encode(batch)

    async def _post_for_ever(self, session: aiohttp.ClientSession, url: str) -> None:
        headers = {"Content-Type": CONTENT_TYPE}
        while await self._filled.wait():
            with suppress(aiohttp.ClientError, TimeoutError):
                body = self._next_body()
                async with session.post(url, data=body, headers=headers, allow_redirects=False):
                    pass
