"""The testbed's channel and link, both on one serial cable."""

import asyncio
import secrets
import time
import zlib
from collections import deque
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import msgspec

from agentd.common.log import log
from agentd.common.tasks import Notifier, background_tasks
from agentd.protocol.frames import MAX_FRAME_BYTES
from agentd.protocol.pacing import MessageId, Outbox, Pacer
from agentd.testbed.session import Channel
from agentd.transport.serial import SerialPort
from agentd.transport.udp import Address, Link

# MERGED:
# A reliable stream of bytes in each direction, on a line that loses packets but keeps their order.
#
# This is go-back-N. Each segment says where its bytes belong, and how many of the other end's have
# arrived. When nothing has been acknowledged for a while, the sender goes back to the first byte
# that
# has not. The stream is deflated, because each report is much like the last.

SEGMENT_BYTES = 128
_WINDOW_BYTES = 8 * SEGMENT_BYTES
_KEEP_ALIVE_NS = 1_000_000_000  # an end that has restarted learns of us, and can say so


class Segment(NamedTuple):
    offset: int
    acknowledged: int
    data: bytes


class BrokenStream(Exception):
    """The other end has sent what no `Stream` would."""


class Stream:
    def __init__(self, timeout_ns: int) -> None:
        self._timeout_ns = timeout_ns
        self._deflater, self._inflater = zlib.compressobj(), zlib.decompressobj()
        self._unacknowledged = bytearray()
        self._acknowledged = self._next = self._received = 0  # offsets in the deflated streams
        self._resend_ns = self._speak_ns = 0

    @property
    def backlog_bytes(self) -> int:
        return len(self._unacknowledged)

    @property
    def deadline_ns(self) -> int:
        """When there will be a segment to send, if nothing else happens first."""
        return min(self._speak_ns, self._resend_ns) if self._in_flight else self._speak_ns

    def write(self, data: bytes) -> None:
        self._unacknowledged += self._deflater.compress(data)
        self._unacknowledged += self._deflater.flush(zlib.Z_SYNC_FLUSH)

    def next_segment(self, now_ns: int) -> Segment | None:
        if not self._in_flight or now_ns >= self._resend_ns:
            self._next, self._resend_ns = self._acknowledged, now_ns + self._timeout_ns
        end = min(self._in_flight + SEGMENT_BYTES, _WINDOW_BYTES)
        data = bytes(self._unacknowledged[self._in_flight : end])
        if not data and now_ns < self._speak_ns:
            return None
        segment = Segment(self._next, self._received, data)
        self._next += len(data)
        self._speak_ns = now_ns + _KEEP_ALIVE_NS
        return segment

    def receive(self, segment: Segment, now_ns: int) -> bytes:
        """What this segment adds to the other end's stream."""
        self._acknowledge(segment.acknowledged, now_ns)
        if segment.data:
            self._speak_ns = now_ns  # even for a repeat: our last answer may have been lost
        if segment.offset > self._received:
            return b""
        fresh = segment.data[self._received - segment.offset :]
        self._received += len(fresh)
        try:
            data = self._inflater.decompress(fresh)
        except zlib.error as error:
            raise BrokenStream(error) from None
        if self._inflater.eof:
            raise BrokenStream("the stream has an end")
        return data

    @property
    def _in_flight(self) -> int:
        return self._next - self._acknowledged

    def _acknowledge(self, offset: int, now_ns: int) -> None:
        if offset > self._acknowledged + len(self._unacknowledged):
            raise BrokenStream("it acknowledged bytes that were never sent")
        if offset > self._acknowledged:
            del self._unacknowledged[: offset - self._acknowledged]
            self._acknowledged, self._next = offset, max(offset, self._next)
            self._resend_ns = now_ns + self._timeout_ns


# MERGED:
# The testbed on one cable: a call between a daemon and the bridge.
#
# A call has two lanes, which take turns. A reliable stream stands in for TCP, and carries the
# channel. Datagrams stand in for UDP, and carry parcels. They go in short pieces, so that a long
# frame never keeps a reading waiting. The daemon picks the call's number at random, so that either
# end can tell when the other has restarted.

PIECE_BYTES = 192  # a parcel with a compact message of five agents goes in one
MAX_PACKET_BYTES = 224

_MAX_PIECES = MAX_FRAME_BYTES // PIECE_BYTES + 2
_DATAGRAM_NUMBERS = 128  # as many as msgpack writes in a byte
_TURNAROUND_NS = 100_000_000  # for the other end's software, and a USB adapter's buffering


class Packet(msgspec.Struct, frozen=True, array_like=True):
    """A msgpack array: the tag, and then the fields."""

    from_bridge: bool
    """A port that echoes must not pass for the other end."""
    call: int


class StreamPacket(Packet, frozen=True, tag=0):
    segment: Segment


class DatagramPacket(Packet, frozen=True, tag=1):
    datagram: int
    index: int
    last: bool
    data: bytes


class Close(Packet, frozen=True, tag=2):
    """The call is over, or is not one that this end knows."""


_DECODER = msgspec.msgpack.Decoder(StreamPacket | DatagramPacket | Close)


def encode(packet: Packet) -> bytes:
    return msgspec.msgpack.encode(packet)


def decode(data: bytes) -> Packet | None:
    try:
        packet: Packet = _DECODER.decode(data)
    except (msgspec.DecodeError, RecursionError):
        return None
    return packet


def opens_a_call(packet: Packet) -> bool:
    return (
        isinstance(packet, StreamPacket) and packet.segment[:2] == (0, 0) and not packet.from_bridge
    )


def deserves_a_hang_up(stray: Packet) -> bool:
    """Not if it may be of a call whose opening was lost to noise, and will be sent again."""
    if isinstance(stray, StreamPacket) and not stray.from_bridge:
        return bool(stray.segment.acknowledged or not stray.segment.data)
    return not isinstance(stray, Close)


class Connection:
    """One end of a call. Write to `stream` and put into `outbox`, and send what comes out."""

    def __init__(self, number: int, baud: int, *, bridge: bool) -> None:
        self.number, self._bridge = number, bridge
        # A segment's own time on the line, a packet that the other end has begun, and its answer.
        self.timeout_ns = Pacer(baud).duration_ns(3 * MAX_PACKET_BYTES) + _TURNAROUND_NS
        self.stream, self.outbox = Stream(self.timeout_ns), Outbox()
        self._lanes = deque([self._next_flow, self._next_piece])
        self._outgoing: deque[DatagramPacket] = deque()
        self._incoming: list[DatagramPacket] = []
        self._datagrams = 0

    def next_packet(self, now_ns: int) -> Packet | None:
        for _ in range(len(self._lanes)):
            self._lanes.rotate()
            if packet := self._lanes[0](now_ns):
                return packet
        return None

    def join(self, piece: DatagramPacket) -> bytes | None:
        """The datagram that this piece completes. One with a piece missing is lost."""
        held = self._incoming
        if piece.index == 0:
            held.clear()
        if piece.index != len(held) or len(held) == _MAX_PIECES:
            held.clear()
            return None
        held.append(piece)
        if not piece.last:
            return None
        self._incoming = []
        whole = all(other.datagram == piece.datagram for other in held)
        return b"".join(other.data for other in held) if whole else None

    def _next_flow(self, now_ns: int) -> Packet | None:
        segment = self.stream.next_segment(now_ns)
        return StreamPacket(self._bridge, self.number, segment) if segment else None

    def _next_piece(self, now_ns: int) -> Packet | None:
        if not self._outgoing and (datagram := self.outbox.take()):
            self._datagrams = (self._datagrams + 1) % _DATAGRAM_NUMBERS
            chunks = [datagram[n : n + PIECE_BYTES] for n in range(0, len(datagram), PIECE_BYTES)]
            self._outgoing.extend(
                DatagramPacket(
                    self._bridge, self.number, self._datagrams, n, n + 1 == len(chunks), chunk
                )
                for n, chunk in enumerate(chunks)
            )
        return self._outgoing.popleft() if self._outgoing else None


# MERGED:
# The testbed's channel and link, both on one serial cable. The daemon dials; the bridge answers.
#
# Neither the daemon nor the emulator knows the difference: a call gives them the `Channel` and the
# `Link` that TCP and UDP otherwise would.

_FAREWELLS = 3  # nobody acknowledges a hang-up
_FAREWELL_SECONDS = 0.5
_LINGER_TIMEOUTS = 10  # how many tries a channel's last words get


Answer = Callable[[Channel, Link], None]


class SerialTunnel:
    def __init__(self, device: Path, baud: int, answer: Answer | None = None) -> None:
        """Given what to do with each call that comes, this is the bridge's end."""
        self.port = SerialPort(device, baud, MAX_PACKET_BYTES)
        self.port.on_packet = self._on_packet
        self._answer, self._bridge = answer, answer is not None
        self._line: _Line | None = None
        self._farewells: deque[Close] = deque(maxlen=_FAREWELLS)
        self._news, self._quiet = Notifier(), asyncio.Event()

    @asynccontextmanager
    async def open(self) -> AsyncIterator[None]:
        async with self.port.open(), background_tasks(self._transmit_for_ever()):
            try:
                yield
            finally:
                await self._take_leave()

    def dial(self) -> tuple[Channel, Link]:
        return self._begin(secrets.randbits(32))

    def _begin(self, number: int) -> tuple[Channel, Link]:
        if self._line:
            self._line.abort()
        call = Connection(number, self.port.baud, bridge=self._bridge)
        self._line = _Line(call, self.port.device, self._news.notify, self._hang_up)
        self._news.notify()
        return self._line.channel, self._line.link

    def _on_packet(self, data: bytes) -> None:
        packet = decode(data)
        if packet is None or packet.from_bridge == self._bridge:
            return
        is_new = self._line is None or self._line.call.number != packet.call
        if is_new and self._answer and opens_a_call(packet):
            self._answer(*self._begin(packet.call))
        if (line := self._line) and line.call.number == packet.call and not line.ended:
            line.receive(packet)
            self._news.notify()
        elif deserves_a_hang_up(packet):
            self._hang_up(packet.call, times=1)

    def _hang_up(self, number: int, times: int = _FAREWELLS) -> None:
        self._farewells.extend([Close(self._bridge, number)] * times)
        self._quiet.clear()
        self._news.notify()

    async def _transmit_for_ever(self) -> None:
        while True:
            await self.port.until_free()
            call = self._line.call if self._line and not self._line.ended else None
            now_ns = time.monotonic_ns()
            if self._farewells:
                self.port.write(encode(self._farewells.popleft()))
            elif call and (packet := call.next_packet(now_ns)):
                self.port.write(encode(packet))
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
        self,
        call: Connection,
        device: Path,
        wake: Callable[[], None],
        hang_up: Callable[[int], None],
    ) -> None:
        super().__init__({"peername": (str(device), 0), "sockname": ("", 0)})
        self.call, self.link = call, _TunnelLink(call, wake)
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
            if isinstance(packet, StreamPacket):
                # What is not acknowledged now will be sent again.
                segment = packet.segment._replace(data=b"") if self._paused else packet.segment
                self._reader.feed_data(self.call.stream.receive(segment, time.monotonic_ns()))
            elif isinstance(packet, DatagramPacket) and (datagram := self.call.join(packet)):
                self.link.on_datagram(datagram)
        except BrokenStream:
            self.abort()
        if isinstance(packet, Close):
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


class _TunnelLink(Link):
    """A cable has one other end, so addresses mean nothing here."""

    def __init__(self, call: Connection, wake: Callable[[], None]) -> None:
        super().__init__()
        self.heard = asyncio.Event()
        self._outbox, self._wake, self._hung_up = call.outbox, wake, False

    async def listen(self, address: Address) -> None:
        """It has been listening since the call began."""

    def send(self, datagram: bytes, to: Address) -> None:
        self.send_newest(datagram, to, MessageId(sender=0, step=0))

    def send_newest(self, datagram: bytes, to: Address, origin: MessageId) -> None:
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
