"""Sending on a line that may be slower than its traffic: when it is free, and what goes next."""

from collections import defaultdict, deque
from dataclasses import dataclass, field
from typing import NamedTuple

_BITS_PER_BYTE = 10  # a start bit, eight of data and a stop bit
_MAX_MESSAGE_BYTES = 4 * 2**20  # sixteen agents' belief in the smallest frames, each duplicated


class Pacer:
    """Keeps a line's time, since neither a radio nor a pseudo-terminal says when it is busy."""

    def __init__(self, baud: float) -> None:
        self.free_ns = 0
        self._baud = baud

    def duration_ns(self, size_bytes: int) -> int:
        return round(size_bytes * _BITS_PER_BYTE * 1e9 / self._baud)

    def occupy(self, size_bytes: int, now_ns: int) -> None:
        self.free_ns = max(self.free_ns, now_ns) + self.duration_ns(size_bytes)


class Origin(NamedTuple):
    """The message that a frame belongs to."""

    sender: int
    step: int


@dataclass
class _Message:
    frames: deque[bytes] = field(default_factory=deque)
    size_bytes: int = 0


class Outbox:
    """Frames waiting for the line. A belief makes its sender's earlier ones worthless.

    So a sender has two messages here at most: its newest, and the one that has begun to go out.
    That one is finished first, or a slow line would carry nothing but beginnings. Senders take
    turns.
    """

    def __init__(self) -> None:
        self.dropped = 0
        self._waiting: dict[int, dict[int, _Message]] = {}  # by sender, in turn, and then by step
        self._begun: dict[int, int] = {}  # the step, by sender

    def put(self, frame: bytes, origin: Origin) -> None:
        messages = self._waiting.setdefault(origin.sender, defaultdict(_Message))
        message = messages[origin.step]
        message.size_bytes += len(frame)
        if message.frames and message.size_bytes > _MAX_MESSAGE_BYTES:
            self.dropped += 1
        else:
            message.frames.append(frame)
        for stale in messages.keys() - {max(messages), self._begun.get(origin.sender)}:
            self.dropped += len(messages.pop(stale).frames)

    def take(self) -> bytes | None:
        if not self._waiting:
            return None
        sender = next(iter(self._waiting))
        messages = self._waiting.pop(sender)
        step = self._begun[sender] = min(messages)
        frame = messages[step].frames.popleft()
        if not messages[step].frames:
            del messages[step]
        if messages:
            self._waiting[sender] = messages
        return frame
