"""Packets over a serial port: framed, paced to the baud rate, and back after an unplug."""

import asyncio
import errno
import termios
import time
import zlib
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from pathlib import Path

import serialx
from cobs import cobs

from agentd.common.errors import InputError
from agentd.common.log import log
from agentd.common.tasks import background_tasks
from agentd.protocol.pacing import Pacer
from agentd.transport.devices import cannot_open, check_device

# MERGED:
# Packets on a line that carries only bytes, and damages some.
#
#     00  COBS(packet, CRC-32 of the packet)  00
#
# COBS leaves no zero inside a frame, so the next zero is always a place to start afresh. It notices
# hardly any damage by itself, hence the CRC. The leading zero ends whatever came before, such as a
# boot banner, which would otherwise cost the first frame.

_DELIMITER = b"\0"
_CRC_BYTES = 4


def enframe(packet: bytes) -> bytes:
    return _DELIMITER + bytes(cobs.encode(packet + _crc(packet))) + _DELIMITER


class Deframer:
    def __init__(self, max_packet_bytes: int) -> None:
        self.damaged = 0
        """How many stretches between two zeros were no frame."""
        self._max_bytes = cobs.max_encoded_length(max_packet_bytes + _CRC_BYTES)
        self._unfinished = b""

    def feed(self, data: bytes) -> list[bytes]:
        """The packets that these bytes complete. They may be cut anywhere."""
        *stretches, rest = (self._unfinished + data).split(_DELIMITER)
        self._unfinished = rest[: self._max_bytes + 1]  # enough to know that it is too long
        packets = [self._open(stretch) for stretch in stretches if stretch]
        self.damaged += packets.count(None)
        return [packet for packet in packets if packet is not None]

    def _open(self, stretch: bytes) -> bytes | None:
        if len(stretch) > self._max_bytes:
            return None
        try:
            body: bytes = cobs.decode(stretch)
        except cobs.DecodeError:
            return None
        packet, crc = body[:-_CRC_BYTES], body[-_CRC_BYTES:]
        # The CRC of nothing is all zeros, and that of 32 ones is all ones. Noise makes both.
        is_plain = not packet or packet.rstrip(b"\0") == b"\xff" * _CRC_BYTES
        return packet if crc == _crc(packet) and not is_plain else None


def _crc(packet: bytes) -> bytes:
    return zlib.crc32(packet).to_bytes(_CRC_BYTES, "little")


# MERGED:
# Packets over a serial port: framed, paced to the baud rate, and back after an unplug.

_PACE = 0.97  # a UART's real rate may be a little under its nominal one
_LEAD_NS = 5_000_000  # write this early, so that the line does not idle while the loop wakes
_RETRY_SECONDS = 0.2
_NOISE_FRAMES = 10  # more than a boot banner makes
_CLOSE_SECONDS = 0.5  # serialx would wait 30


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
            async with background_tasks(self._reconnect_for_ever()):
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
