"""A link over HTTP. Datagrams are sent in batches, as a msgpack array in `POST /frames`."""

import asyncio
from collections import deque
from contextlib import AsyncExitStack, suppress
from typing import Annotated

import aiohttp
import msgspec
from aiohttp import web

from agentd.protocol.receiver import Endpoint
from agentd.transport.http_server import BodyLimiter, serving
from agentd.transport.link import Address, DatagramLink

PATH = "/frames"
CONTENT_TYPE = "application/msgpack"
MAX_BODY_BYTES = 2**20
MAX_BATCH = 1024  # With this limit, one request cannot hold up a step.
MAX_BACKLOG_BYTES = 16 * 2**20
_MSGPACK_HEADER_BYTES = 5

_Batch = Annotated[list[bytes], msgspec.Meta(max_length=MAX_BATCH)]


class HttpLink(DatagramLink):
    """This link receives with an HTTP server of its own, and sends to those of its peers."""

    def __init__(self, backlog_bytes: int = MAX_BACKLOG_BYTES, post_seconds: float = 10) -> None:
        """Keep at most `backlog_bytes` for each peer, and give up on a request after that time."""
        super().__init__()
        self._backlog_bytes = backlog_bytes
        self._post_seconds = post_seconds
        self._server = AsyncExitStack()
        self._bodies = BodyLimiter()
        self._buffers: dict[Address, _SendBuffer] = {}

    async def listen(self, address: Address) -> None:
        app = web.Application(client_max_size=MAX_BODY_BYTES)
        app.router.add_post(PATH, self._receive)
        self.port = await self._server.enter_async_context(serving(app, address))
        self._session = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(limit=0),  # Peers out of range must not hold up others.
            timeout=aiohttp.ClientTimeout(total=self._post_seconds),
            cookie_jar=aiohttp.DummyCookieJar(),
            auto_decompress=False,
        )

    def send(self, datagram: bytes, to: Address) -> None:
        if self._session.closed:
            return
        if to not in self._buffers:
            url = f"http://{to}{PATH}"
            self._buffers[to] = _SendBuffer(self._session, url, self._backlog_bytes)
        self._buffers[to].put(datagram)

    async def close(self) -> None:
        for buffer in self._buffers.values():
            buffer.task.cancel()
        await self._session.close()
        await self._server.aclose()

    async def _receive(self, request: web.Request) -> web.Response:
        # A web page cannot send this type without a preflight request, which is never answered.
        if request.content_type != CONTENT_TYPE:
            raise web.HTTPUnsupportedMediaType(text=f"send {CONTENT_TYPE}")
        try:
            datagrams = msgspec.msgpack.decode(await self._bodies.read(request), type=_Batch)
        except (msgspec.DecodeError, ConnectionError):
            raise web.HTTPBadRequest(text="send a msgpack array of binary frames") from None
        peer = request.transport.get_extra_info("peername") if request.transport else None
        source = Endpoint(request.remote or "", peer[1] if peer else None)
        for datagram in datagrams:
            self.on_datagram(datagram, source)
        return web.Response(status=204)


class _SendBuffer:
    """This posts datagrams to one peer, in order and one request at a time.

    It does the job of a UDP socket's buffer, and is no pacer: a request carries everything that
    waits, and the oldest datagrams are dropped only when the buffer is full.
    """

    def __init__(self, session: aiohttp.ClientSession, url: str, max_bytes: int) -> None:
        self._max_bytes = max_bytes
        self._backlog: deque[bytes] = deque()
        self._backlog_bytes = 0
        self._not_empty = asyncio.Event()
        self.task = asyncio.create_task(self._post_forever(session, url))

    def put(self, datagram: bytes) -> None:
        self._backlog.append(datagram)
        self._backlog_bytes += len(datagram)
        while self._backlog_bytes > self._max_bytes:
            self._pop()
        self._not_empty.set()

    def _pop(self) -> bytes:
        self._backlog_bytes -= len(self._backlog[0])
        return self._backlog.popleft()

    def _next_body(self) -> bytes:
        batch: list[bytes] = []
        room = MAX_BODY_BYTES - _MSGPACK_HEADER_BYTES
        while self._backlog and len(batch) < MAX_BATCH:
            room -= len(self._backlog[0]) + _MSGPACK_HEADER_BYTES
            if room <= 0:
                break
            batch.append(self._pop())
        if not self._backlog:
            self._not_empty.clear()
        return msgspec.msgpack.encode(batch)

    async def _post_forever(self, session: aiohttp.ClientSession, url: str) -> None:
        headers = {"Content-Type": CONTENT_TYPE}
        while await self._not_empty.wait():
            with suppress(aiohttp.ClientError, TimeoutError):
                body = self._next_body()
                async with session.post(url, data=body, headers=headers, allow_redirects=False):
                    pass
