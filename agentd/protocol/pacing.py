"""A radio that takes time: how long a frame is on the air, and how much may wait behind it."""

from collections import defaultdict, deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from agentd.protocol.frames import Frame
from agentd.protocol.receiver import SourceAddress

# MERGED:
# Sending on a line that may be slower than its traffic: when it is free, and what goes next.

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


class MessageId(NamedTuple):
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

    def put(self, frame: bytes, origin: MessageId) -> None:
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


# MERGED:
# A radio that takes time: how long a frame is on the air, and how much may wait behind it.

_ROUNDS_REMEMBERED = 3


@dataclass(frozen=True)
class Modem:
    frame_bytes: int
    bit_rate: float
    overhead_ms: float = 0.0
    """For each frame: its preamble and headers, and any gap that follows."""
    queue_bytes: int = 65_536
    duty_cycle: float = 1.0
    shared: bool = False
    """Whether it takes equal turns with each radio that hears it."""

    def airtime_ns(self, size_bytes: int) -> int:
        return round(self.overhead_ms * 1e6 + size_bytes * 8e9 / self.bit_rate)

    def turn_ns(self, size_bytes: int, neighbours: int) -> int:
        """From the start of a frame until the next may start."""
        share = min(self.duty_cycle, 1 / (1 + neighbours) if self.shared else 1)
        return round(self.airtime_ns(size_bytes) / share)


class Transmitter:
    """One radio's time and buffer. A frame keeps its room until its last bit has left."""

    def __init__(self, modem: Modem) -> None:
        self.free_ns = 0
        self._modem = modem
        self._leaving: deque[tuple[int, int]] = deque()  # when, and how many bytes
        self._held_bytes = 0

    def has_room(self, size_bytes: int, now_ns: int) -> bool:
        while self._leaving and self._leaving[0][0] <= now_ns:
            self._held_bytes -= self._leaving.popleft()[1]
        modem = self._modem
        return self._held_bytes + size_bytes <= max(modem.queue_bytes, modem.frame_bytes)

    def send(self, size_bytes: int, ready_ns: int, neighbours: int) -> int:
        """Gives the time of its last bit."""
        start_ns = max(ready_ns, self.free_ns)
        end_ns = start_ns + self._modem.airtime_ns(size_bytes)
        self.free_ns = start_ns + self._modem.turn_ns(size_bytes, neighbours)
        self._leaving.append((end_ns, size_bytes))
        self._held_bytes += size_bytes
        return end_ns


class StepPacer:
    """Gives a slow radio, each step, only what it can start on within that step.

    A message that has begun is finished first, and the beliefs of the steps between are never sent.
    Pouring each into the radio would fill it with stale fragments of messages that never complete.
    """

    def __init__(self, modem: Modem, step_ns: int, peers: int, f: int) -> None:
        self._radio, self._step_ns, self._peers, self._f = Transmitter(modem), step_ns, peers, f
        self._unsent: deque[Frame] = deque()
        self._step = 0
        self._heard_in: dict[SourceAddress, int] = {}
        self._memory_steps = _ROUNDS_REMEMBERED * modem.turn_ns(modem.frame_bytes, peers) // step_ns

    def note_neighbour(self, source: SourceAddress) -> None:
        if source in self._heard_in or len(self._heard_in) < self._peers:
            self._heard_in[source] = self._step

    def _count_neighbours(self, step: int) -> int:
        """Who shares the air: those heard in the last few rounds of turns, and f who keep silent.

        Too low a count overfills the radio, which then loses a part of every message.
        """
        self._step, oldest = step, step - 1 - self._memory_steps
        self._heard_in = {source: at for source, at in self._heard_in.items() if at >= oldest}
        return min(self._peers, len(self._heard_in) + self._f)

    def release(self, step: int, write: Callable[[], list[Frame]]) -> list[Frame]:
        """`write` makes this step's message, and is called only if its turn comes."""
        radio, unsent, frames = self._radio, self._unsent, []
        opening_ns, is_written = (step - 1) * self._step_ns, False
        neighbours = self._count_neighbours(step)
        while radio.free_ns < opening_ns + self._step_ns:
            if not (unsent or is_written):
                unsent.extend(write())
                is_written = True
            if not (unsent and radio.has_room(len(unsent[0].data), opening_ns)):
                break
            frames.append(unsent.popleft())
            radio.send(len(frames[-1].data), opening_ns, neighbours)
        return frames
