"""Packets over a serial port: framed, paced to the baud rate, and back after an unplug."""

import asyncio
import errno
import termios
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from pathlib import Path

import serialx
import structlog

from agentd.basics.errors import InputError
from agentd.links.devices import cannot_open, check_device
from agentd.runtime.jobs import alongside
from agentd.wire.pacing import Pacer
from agentd.wire.serial.framing import Deframer, enframe

_PACE = 0.97  # a UART's real rate may be a little under its nominal one
_LEAD_NS = 5_000_000  # write this early, so that the line does not idle while the loop wakes
_RETRY_SECONDS = 0.2
_NOISE_FRAMES = 10  # more than a boot banner makes
_CLOSE_SECONDS = 0.5  # serialx would wait 30

log = structlog.get_logger()


class SerialPort(asyncio.Protocol):
    """It queues nothing: wait `until_free`, and only then choose what to `write`.

    The driver and serialx would take 15 s of traffic at 57600 baud before they pushed back, and a
    radio's own buffer overflows without a word.
    """

    def __init__(
        self, device: Path, baud: int, max_packet_bytes: int, pace_baud: int | None = None
    ) -> None:
        """`pace_baud` is for a radio that is slower on the air than on its port."""
        self.device, self.baud = device, baud
        self.on_packet: Callable[[bytes], None] = lambda _: None
        self.deframer = Deframer(max_packet_bytes)
        self._pacer = Pacer(min(baud, pace_baud or baud) * _PACE)
        self._transport: serialx.BaseSerialTransport | None = None
        self._unplugged = asyncio.Event()
        self._suspect_baud = True  # until a whole packet has come

    @property
    def is_plugged_in(self) -> bool:
        return self._transport is not None

    @asynccontextmanager
    async def open(self) -> AsyncIterator[None]:
        """The device must be there now. Later it may come and go."""
        await open_port(self.device, self.baud, self)
        try:
            async with alongside(self._reconnect_for_ever()):
                yield
        finally:
            if transport := self._transport:
                transport.close()
                await transport.wait_closed()

    async def until_free(self) -> None:
        await asyncio.sleep(max(0, self._pacer.free_ns - _LEAD_NS - time.monotonic_ns()) / 1e9)
        # Polling is right for the driver's buffer, which tells nobody when it has drained.
        while not self._transport or self._transport.get_write_buffer_size():  # noqa: ASYNC110
            await asyncio.sleep(_RETRY_SECONDS / 10)

    def write(self, packet: bytes) -> None:
        frame = enframe(packet)
        self._pacer.occupy(len(frame), time.monotonic_ns())
        if self._transport and not self._transport.is_closing():
            with suppress(OSError):  # unplugged this instant; `connection_lost` follows
                self._transport.write(frame)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        assert isinstance(transport, serialx.BaseSerialTransport)
        self._transport = transport
        self._unplugged.clear()

    def data_received(self, data: bytes) -> None:
        for packet in self.deframer.feed(data):
            self._suspect_baud = False
            self.on_packet(packet)
        if self._suspect_baud and self.deframer.damaged >= _NOISE_FRAMES:
            self._suspect_baud = False
            log.warning("only noise", device=str(self.device), baud=self.baud)

    def connection_lost(self, exc: Exception | None) -> None:
        self._transport = None
        self._unplugged.set()

    async def _reconnect_for_ever(self) -> None:
        while await self._unplugged.wait():
            log.warning("unplugged", device=str(self.device))
            while not self._transport:
                await asyncio.sleep(_RETRY_SECONDS)
                with suppress(InputError):
                    await open_port(self.device, self.baud, self)
            log.info("plugged in", device=str(self.device))


async def open_port(device: Path, baud: int, protocol: asyncio.Protocol) -> None:
    check_device(device)
    loop, path = asyncio.get_running_loop(), str(device)
    try:
        await serialx.create_serial_connection(
            loop, lambda: protocol, path, baud, close_timeout=_CLOSE_SECONDS
        )
    except OSError as error:
        raise cannot_open(device, error.errno) from None
    except termios.error as error:
        raise cannot_open(device, error.args[0]) from None
    except serialx.SerialException:
        raise cannot_open(device, errno.EINVAL) from None
