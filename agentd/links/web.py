"""Serving HTTP where a hostile peer can reach: in bounded memory, and with no line in the log."""

import asyncio
import hmac
import ipaddress
import logging
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from urllib.parse import urlsplit

from aiohttp import web

from agentd.links.link import Address

_MOST_CONNECTIONS, _MOST_FROM_ONE_HOST = 384, 32  # two servers stay under the usual 1024 files
_MOST_UPLOAD_BYTES = 16 * 2**20

_SILENT = logging.Logger("agentd.links.web", level=logging.CRITICAL + 1)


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
        server = await asyncio.get_running_loop().create_server(lambda: _Gate(handlers), *address)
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


class Uploads:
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


class _Gate(asyncio.Protocol):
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
