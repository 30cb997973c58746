"""A reliable stream of bytes in each direction, on a line that loses packets but keeps their order.

This is go-back-N. Each segment says where its bytes belong, and how many of the other end's have
arrived. When nothing has been acknowledged for a while, the sender goes back to the first byte that
has not. The stream is deflated, because each report is much like the last.
"""

import zlib
from typing import NamedTuple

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
