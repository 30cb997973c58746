"""Datagrams over HTTP: `POST /frames`, with a msgpack array of them as the body."""

import asyncio
from collections import deque
from contextlib import AsyncExitStack, suppress
from typing import Annotated

import aiohttp
import msgspec
from aiohttp import web

from agentd.links.link import Address, Link
from agentd.links.web import Uploads, serving
from agentd.wire.budget import Endpoint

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
        self._server, self._uploads = AsyncExitStack(), Uploads()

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
