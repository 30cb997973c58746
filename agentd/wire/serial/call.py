"""The testbed on one cable: a call between a daemon and the bridge.

A call has two lanes, which take turns. A reliable stream stands in for TCP, and carries the
channel. Datagrams stand in for UDP, and carry parcels. They go in short pieces, so that a long
frame never keeps a reading waiting. The daemon picks the call's number at random, so that either
end can tell when the other has restarted.
"""

from collections import deque

import msgspec

from agentd.wire.frames import MAX_FRAME_BYTES
from agentd.wire.pacing import Outbox, Pacer
from agentd.wire.serial.stream import Segment, Stream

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


class Flow(Packet, frozen=True, tag=0):
    segment: Segment


class Piece(Packet, frozen=True, tag=1):
    datagram: int
    index: int
    last: bool
    data: bytes


class HangUp(Packet, frozen=True, tag=2):
    """The call is over, or is not one that this end knows."""


_DECODER = msgspec.msgpack.Decoder(Flow | Piece | HangUp)


def encode(packet: Packet) -> bytes:
    return msgspec.msgpack.encode(packet)


def decode(data: bytes) -> Packet | None:
    try:
        packet: Packet = _DECODER.decode(data)
    except (msgspec.DecodeError, RecursionError):
        return None
    return packet


def opens_a_call(packet: Packet) -> bool:
    return isinstance(packet, Flow) and packet.segment[:2] == (0, 0) and not packet.from_bridge


def deserves_a_hang_up(stray: Packet) -> bool:
    """Not if it may be of a call whose opening was lost to noise, and will be sent again."""
    if isinstance(stray, Flow) and not stray.from_bridge:
        return bool(stray.segment.acknowledged or not stray.segment.data)
    return not isinstance(stray, HangUp)


class Call:
    """One end of a call. Write to `stream` and put into `outbox`, and send what comes out."""

    def __init__(self, number: int, baud: int, *, bridge: bool) -> None:
        self.number, self._bridge = number, bridge
        # A segment's own time on the line, a packet that the other end has begun, and its answer.
        self.timeout_ns = Pacer(baud).duration_ns(3 * MAX_PACKET_BYTES) + _TURNAROUND_NS
        self.stream, self.outbox = Stream(self.timeout_ns), Outbox()
        self._lanes = deque([self._next_flow, self._next_piece])
        self._outgoing: deque[Piece] = deque()
        self._incoming: list[Piece] = []
        self._datagrams = 0

    def next_packet(self, now_ns: int) -> Packet | None:
        for _ in range(len(self._lanes)):
            self._lanes.rotate()
            if packet := self._lanes[0](now_ns):
                return packet
        return None

    def join(self, piece: Piece) -> bytes | None:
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
        return Flow(self._bridge, self.number, segment) if segment else None

    def _next_piece(self, now_ns: int) -> Packet | None:
        if not self._outgoing and (datagram := self.outbox.take()):
            self._datagrams = (self._datagrams + 1) % _DATAGRAM_NUMBERS
            chunks = [datagram[n : n + PIECE_BYTES] for n in range(0, len(datagram), PIECE_BYTES)]
            self._outgoing.extend(
                Piece(self._bridge, self.number, self._datagrams, n, n + 1 == len(chunks), chunk)
                for n, chunk in enumerate(chunks)
            )
        return self._outgoing.popleft() if self._outgoing else None
