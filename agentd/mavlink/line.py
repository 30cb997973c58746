"""The serial port, socket or log on which MAVLink messages come. It mends itself if it breaks."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import Any

import structlog
from pymavlink.dialects.v20 import common as mavlink

from agentd.basics.errors import InputError, explain
from agentd.links.link import Address
from agentd.links.serial import open_port
from agentd.mavlink.flight_log import skipped_to
from agentd.mavlink.logs import checked_format
from agentd.mavlink.senders import PeerAddress
from agentd.mavlink.source import Source
from agentd.mavlink.telemetry import Message
from agentd.runtime.jobs import alongside

_RETRY_SECONDS, _CONNECT_SECONDS = 0.5, 5.0
_SILENCE_SECONDS = 10.0  # a connection to a router that has lost power never closes by itself

log = structlog.get_logger()


class Line(asyncio.Protocol, asyncio.DatagramProtocol):
    def __init__(self, source: Source) -> None:
        self.source = source
        self.listeners: list[Callable[[Message, PeerAddress], None]] = []
        self.fault: str | None = None
        self._transport: Any = None
        self._parser, self._heard_at = _parser(), time.monotonic()

    @asynccontextmanager
    async def open(self) -> AsyncIterator[None]:
        """A port must be there now. A router that we dial may come later."""
        if self.source.kind in ("serial", "udpin"):
            await self._connect()
        try:
            async with alongside(self._stay_connected()):
                yield
        finally:
            if transport := self._transport:
                transport.abort()
                await asyncio.sleep(0)

    def send(self, data: bytes, addresses: Iterable[PeerAddress]) -> None:
        """Send now or not at all, since whatever matters is said again.

        The addresses are used only by a line that listens on UDP.
        """
        if not (data and (transport := self._transport)) or transport.get_write_buffer_size():
            return
        with suppress(OSError):
            if self.source.kind in ("serial", "tcp"):
                transport.write(data)
            elif self.source.kind == "udpout":
                transport.sendto(data)
            else:
                for address in addresses:
                    transport.sendto(data, address)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport, self.fault = transport, None
        self._parser, self._heard_at = _parser(), time.monotonic()

    def connection_lost(self, exc: Exception | None) -> None:
        self._transport, self.fault = None, "the line has broken"

    def data_received(self, data: bytes) -> None:
        self._heard_at = time.monotonic()
        self._hand_on(_messages(self._parser, data))

    def datagram_received(self, data: bytes, addr: tuple[str | Any, int]) -> None:
        """Each alone, so that half a frame from one sender spoils nobody else's."""
        self._hand_on(_messages(_parser(), data), addr)

    def _hand_on(self, messages: list[Message], address: PeerAddress = None) -> None:
        for message in messages:
            for listener in self.listeners:
                listener(message, address)

    async def _stay_connected(self) -> None:
        while True:
            if self._transport is None:
                try:
                    async with asyncio.timeout(_CONNECT_SECONDS):
                        await self._connect()
                except (InputError, TimeoutError) as error:
                    self.fault = str(error) or "it does not answer"
            elif self.source.kind == "tcp" and time.monotonic() - self._heard_at > _SILENCE_SECONDS:
                self._transport.abort()
            await asyncio.sleep(_RETRY_SECONDS)

    async def _connect(self) -> None:
        source, loop = self.source, asyncio.get_running_loop()
        if source.kind == "serial":
            await open_port(Path(source.where), source.baud, self)
            return
        address = Address.parse(source.where)
        try:
            if source.kind == "tcp":
                await loop.create_connection(lambda: self, *address)
            elif source.kind == "udpin":
                await loop.create_datagram_endpoint(lambda: self, local_addr=address)
            else:
                await loop.create_datagram_endpoint(lambda: self, remote_addr=address)
        except OSError as error:
            cure = "; give each program a port of its own" * (source.kind == "udpin")
            raise InputError(f"cannot open {source}: {explain(error)}{cure}") from None


class Replay(Line):
    """A .tlog, at the pace at which it was recorded, from its first position plus `skip`."""

    def __init__(self, source: Source) -> None:
        from agentd.mavlink.tlog import TelemetryLog  # here, since its dialect is slow to load

        super().__init__(source)
        checked_format(source)
        self._log = TelemetryLog(source)
        first, last = self._log.samples[0].seconds, self._log.samples[-1].seconds
        self._start_seconds = skipped_to(first, last, source)
        for warning in self._log.warnings:
            log.warning("damaged log", reason=warning)

    async def _stay_connected(self) -> None:
        began = time.monotonic()
        for logged_seconds, message in self._log.messages:
            seconds = logged_seconds - self._start_seconds
            if seconds >= 0:
                await asyncio.sleep(began + seconds - time.monotonic())
            if seconds >= 0 or message.get_type() in ("HEARTBEAT", "GPS_RAW_INT"):
                self._hand_on([message])
        self.fault = "the log has ended"


def _parser() -> mavlink.MAVLink:
    parser = mavlink.MAVLink(None)
    parser.robust_parsing = True  # or a boot banner would raise
    return parser


def _messages(parser: mavlink.MAVLink, data: bytes) -> list[Message]:
    """One with an id that we do not know has had no checksum tested, and may be noise."""
    return [message for message in parser.parse_buffer(data) or () if message.get_msgId() >= 0]
