"""An HTTP server that hostile peers can reach, for the APIs and the HTTP link.

Whatever its clients do, it holds a bounded number of connections and a bounded amount of memory,
and writes nothing to the log. When a limit is reached, the host that uses the most is cut off, so
that one host cannot keep the others out.
"""

import asyncio
import hmac
import ipaddress
import logging
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from urllib.parse import urlsplit

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler

from agentd.transport.link import Address

_MAX_CONNECTIONS = 384  # Two servers then stay under the usual limit of 1,024 open files.
_MAX_CONNECTIONS_PER_HOST = 32
_MAX_UPLOAD_BYTES = 16 * 2**20

_SILENT_LOGGER = logging.Logger(__name__, level=logging.CRITICAL + 1)


@asynccontextmanager
async def serving(app: web.Application, address: Address) -> AsyncIterator[int]:
    """Serve the application during the block, and yield the port. Raise OSError if it cannot."""
    runner = web.AppRunner(
        app,
        access_log=None,
        logger=_SILENT_LOGGER,  # aiohttp would print a traceback for each malformed request.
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


def json_reply(body: object, status: int = 200) -> web.Response:
    data = msgspec.json.encode(body) + b"\n"
    return web.Response(body=data, status=status, content_type="application/json")


@web.middleware
async def errors_as_json(request: web.Request, handler: Handler) -> web.StreamResponse:
    """Answer a client's error with `{"error": ...}`, in place of aiohttp's plain text."""
    try:
        return await handler(request)
    except web.HTTPClientError as error:
        response = json_reply({"error": error.reason.lower()}, error.status)
        if "Allow" in error.headers:
            response.headers["Allow"] = error.headers["Allow"]
        return response


def is_local(host: str | None) -> bool:
    return host == "::1" or (host or "").removeprefix("::ffff:").startswith("127.")


def has_token(request: web.Request, token: str) -> bool:
    """Return whether the request carries this bearer token, comparing in constant time."""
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
    """This reads request bodies. If they take too much memory, it cuts off the host with most."""

    def __init__(self) -> None:
        self._bodies: dict[asyncio.Transport, bytearray] = {}

    async def read(self, request: web.Request) -> bytearray:
        """Return the whole body. Raise ConnectionError if the client leaves or is cut off."""
        if (transport := request.transport) is None:
            raise ConnectionResetError
        body = self._bodies[transport] = bytearray()
        try:
            while chunk := await request.content.readany():
                body += chunk
                if len(body) > request.client_max_size:
                    raise web.HTTPRequestEntityTooLarge(request.client_max_size, len(body))
                while sum(map(len, self._bodies.values())) > _MAX_UPLOAD_BYTES:
                    self._cut_off_largest()
        finally:
            self._bodies.pop(transport, None)
        return body

    def _cut_off_largest(self) -> None:
        held: Counter[str | None] = Counter()
        for transport, body in self._bodies.items():
            held[_host(transport)] += len(body)
        largest = max(self._bodies, key=lambda t: (held[_host(t)], len(self._bodies[t])))
        self._bodies.pop(largest).clear()
        largest.abort()


class _ConnectionLimiter(asyncio.Protocol):
    """This hands each connection to aiohttp. If there are too many, it first closes an old one.

    Refusing the newest instead would let idle connections keep everyone else out.
    """

    def __init__(self, handlers: web.Server) -> None:
        self._handlers = handlers

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        by_host: dict[str | None, list[asyncio.Transport]] = {}
        for other in self._handlers.connections:
            if other.transport and not other.transport.is_closing():
                by_host.setdefault(_host(other.transport), []).append(other.transport)
        same_host = by_host.get(_host(transport), [])
        if len(same_host) >= _MAX_CONNECTIONS_PER_HOST:
            same_host[0].abort()
        elif sum(map(len, by_host.values())) >= _MAX_CONNECTIONS:
            busiest = max(by_host, key=lambda host: (not is_local(host), len(by_host[host])))
            by_host[busiest][0].abort()
        handler = self._handlers()
        transport.set_protocol(handler)
        handler.connection_made(transport)


def _host(transport: asyncio.BaseTransport) -> str | None:
    peer = transport.get_extra_info("peername")
    return peer[0] if peer else None
