"""Datagrams over HTTP: `POST /frames`, with a msgpack array of them as the body."""

import asyncio
from collections import deque
from contextlib import suppress

import aiohttp
import msgspec
from aiohttp import web

from agentd.links.link import Address, Link

PATH = "/frames"
CONTENT_TYPE = "application/msgpack"
MAX_BODY_BYTES = 2**20
MAX_BACKLOG_BYTES = 16 * 2**20
_MSGPACK_HEADER_BYTES = 5
_POST_SECONDS = 10


class HttpLink(Link):
    async def listen(self, address: Address) -> None:
        app = web.Application(client_max_size=MAX_BODY_BYTES)
        app.router.add_post(PATH, self._receive)
        self._runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.1)
        await self._runner.setup()
        try:
            await web.TCPSite(self._runner, *address).start()
        except OSError:
            await self._runner.cleanup()
            raise
        self.port = self._runner.addresses[0][1]
        self._session = aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(total=_POST_SECONDS))
        self._outboxes: dict[Address, _Outbox] = {}

    def send(self, datagram: bytes, to: Address) -> None:
        if self._session.closed:
            return
        if to not in self._outboxes:
            self._outboxes[to] = _Outbox(self._session, f"http://{to}{PATH}")
        self._outboxes[to].put(datagram)

    async def close(self) -> None:
        for outbox in self._outboxes.values():
            outbox.task.cancel()
        await self._session.close()
        await self._runner.cleanup()

    async def _receive(self, request: web.Request) -> web.Response:
        # A web page cannot send this type without a preflight request, which we do not answer.
        if request.content_type != CONTENT_TYPE:
            raise web.HTTPUnsupportedMediaType(text=f"send {CONTENT_TYPE}")
        try:
            datagrams = msgspec.msgpack.decode(await request.read(), type=list[bytes])
        except (msgspec.DecodeError, ConnectionError):
            raise web.HTTPBadRequest(text="send a msgpack array of binary frames") from None
        for datagram in datagrams:
            self.on_datagram(datagram)
        return web.Response(status=204)


class _Outbox:
    """One request at a time to one peer: order is kept, and a slow peer holds up no other."""

    def __init__(self, session: aiohttp.ClientSession, url: str) -> None:
        self._backlog: deque[bytes] = deque()
        self._backlog_bytes = 0
        self._filled = asyncio.Event()
        self.task = asyncio.create_task(self._post_for_ever(session, url))

    def put(self, datagram: bytes) -> None:
        self._backlog.append(datagram)
        self._backlog_bytes += len(datagram)
        while self._backlog_bytes > MAX_BACKLOG_BYTES:
            self._pop()
        self._filled.set()

    def _pop(self) -> bytes:
        self._backlog_bytes -= len(self._backlog[0])
        return self._backlog.popleft()

    def _next_body(self) -> bytes:
        batch, room = [], MAX_BODY_BYTES - _MSGPACK_HEADER_BYTES
        while self._backlog and (room := room - len(self._backlog[0]) - _MSGPACK_HEADER_BYTES) > 0:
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
