"""The testbed's channel and link, both on one serial cable. The daemon dials; the bridge answers.

Neither the daemon nor the emulator knows the difference: a call gives them the `Channel` and the
`Link` that TCP and UDP otherwise would.
"""

import asyncio
import secrets
import time
from collections import deque
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from pathlib import Path

import structlog

from agentd.links.channel import Channel
from agentd.links.link import Address, Link
from agentd.links.serial import SerialPort
from agentd.runtime.bell import Bell
from agentd.runtime.jobs import alongside
from agentd.wire.pacing import Origin
from agentd.wire.serial import call as packets
from agentd.wire.serial.call import MAX_PACKET_BYTES, Call, Flow, HangUp, Packet, Piece
from agentd.wire.serial.stream import BrokenStream

_FAREWELLS = 3  # nobody acknowledges a hang-up
_FAREWELL_SECONDS = 0.5
_LINGER_TIMEOUTS = 10  # how many tries a channel's last words get

log = structlog.get_logger()

Answer = Callable[[Channel, Link], None]


class Cable:
    def __init__(self, device: Path, baud: int, answer: Answer | None = None) -> None:
        """Given what to do with each call that comes, this is the bridge's end."""
        self.port = SerialPort(device, baud, MAX_PACKET_BYTES)
        self.port.on_packet = self._on_packet
        self._answer, self._bridge = answer, answer is not None
        self._line: _Line | None = None
        self._farewells: deque[HangUp] = deque(maxlen=_FAREWELLS)
        self._news, self._quiet = Bell(), asyncio.Event()

    @asynccontextmanager
    async def open(self) -> AsyncIterator[None]:
        async with self.port.open(), alongside(self._transmit_for_ever()):
            try:
                yield
            finally:
                await self._take_leave()

    def dial(self) -> tuple[Channel, Link]:
        return self._begin(secrets.randbits(32))

    def _begin(self, number: int) -> tuple[Channel, Link]:
        if self._line:
            self._line.abort()
        call = Call(number, self.port.baud, bridge=self._bridge)
        self._line = _Line(call, self.port.device, self._news.ring, self._hang_up)
        self._news.ring()
        return self._line.channel, self._line.link

    def _on_packet(self, data: bytes) -> None:
        packet = packets.decode(data)
        if packet is None or packet.from_bridge == self._bridge:
            return
        is_new = self._line is None or self._line.call.number != packet.call
        if is_new and self._answer and packets.opens_a_call(packet):
            self._answer(*self._begin(packet.call))
        if (line := self._line) and line.call.number == packet.call and not line.ended:
            line.receive(packet)
            self._news.ring()
        elif packets.deserves_a_hang_up(packet):
            self._hang_up(packet.call, times=1)

    def _hang_up(self, number: int, times: int = _FAREWELLS) -> None:
        self._farewells.extend([HangUp(self._bridge, number)] * times)
        self._quiet.clear()
        self._news.ring()

    async def _transmit_for_ever(self) -> None:
        while True:
            await self.port.until_free()
            call = self._line.call if self._line and not self._line.ended else None
            now_ns = time.monotonic_ns()
            if self._farewells:
                self.port.write(packets.encode(self._farewells.popleft()))
            elif call and (packet := call.next_packet(now_ns)):
                self.port.write(packets.encode(packet))
            else:
                self._quiet.set()
                seconds = (call.stream.deadline_ns - now_ns) / 1e9 if call else None
                await self._news.wait(seconds)

    async def _take_leave(self) -> None:
        self._answer = None  # a call that came in during the farewells would never be ended
        if self._line:
            self._line.abort()
            with suppress(TimeoutError):
                async with asyncio.timeout(_FAREWELL_SECONDS):
                    await self._quiet.wait()
        log.info(
            "serial line",
            device=str(self.port.device),
            damaged=self.port.deframer.damaged,
            superseded=self._line.call.outbox.dropped if self._line else 0,
        )


class _Line(asyncio.Transport):
    """A call, as the transport that asyncio's streams stand on."""

    def __init__(
        self, call: Call, device: Path, wake: Callable[[], None], hang_up: Callable[[int], None]
    ) -> None:
        super().__init__({"peername": (str(device), 0), "sockname": ("", 0)})
        self.call, self.link = call, _CableLink(call, wake)
        self.ended = self._closing = self._paused = False
        self._wake, self._hang_up = wake, hang_up
        self._reader = asyncio.StreamReader()
        self._protocol = asyncio.StreamReaderProtocol(self._reader)
        self._protocol.connection_made(self)
        loop = asyncio.get_running_loop()
        writer = asyncio.StreamWriter(self, self._protocol, self._reader, loop)
        self.channel = Channel(self._reader, writer, _LINGER_TIMEOUTS * call.timeout_ns / 1e9)

    def receive(self, packet: Packet) -> None:
        self.link.heard.set()
        try:
            if isinstance(packet, Flow):
                # What is not acknowledged now will be sent again.
                segment = packet.segment._replace(data=b"") if self._paused else packet.segment
                self._reader.feed_data(self.call.stream.receive(segment, time.monotonic_ns()))
            elif isinstance(packet, Piece) and (datagram := self.call.join(packet)):
                self.link.on_datagram(datagram)
        except BrokenStream:
            self.abort()
        if isinstance(packet, HangUp):
            self.abort()
        elif self._closing:
            self.close()

    def write(self, data: bytes | bytearray | memoryview) -> None:
        self.call.stream.write(bytes(data))
        self._wake()

    def pause_reading(self) -> None:
        self._paused = True

    def resume_reading(self) -> None:
        self._paused = False

    def get_write_buffer_size(self) -> int:
        return self.call.stream.backlog_bytes

    def is_closing(self) -> bool:
        return self._closing

    def close(self) -> None:
        """Hang up once the other end has all that was written."""
        self._closing = True
        if not self.call.stream.backlog_bytes:
            self.abort()

    def abort(self) -> None:
        if not self.ended:
            self.ended = self._closing = True
            self._protocol.connection_lost(None)
            self.link.hang_up()
            self._hang_up(self.call.number)


class _CableLink(Link):
    """A cable has one other end, so addresses mean nothing here."""

    def __init__(self, call: Call, wake: Callable[[], None]) -> None:
        super().__init__()
        self.heard = asyncio.Event()
        self._outbox, self._wake, self._hung_up = call.outbox, wake, False

    async def listen(self, address: Address) -> None:
        """It has been listening since the call began."""

    def send(self, datagram: bytes, to: Address) -> None:
        self.send_newest(datagram, to, Origin(sender=0, step=0))

    def send_newest(self, datagram: bytes, to: Address, origin: Origin) -> None:
        self._outbox.put(datagram, origin)
        self._wake()

    async def confirm(self) -> None:
        """A dead daemon's cable is merely quiet. A live one speaks at least once a second."""
        if not self._hung_up:
            self.heard.clear()
            await self.heard.wait()

    def hang_up(self) -> None:
        self._hung_up = True
        self.heard.set()

    async def close(self) -> None:
        self.on_datagram = lambda _: None
        self.hang_up()
