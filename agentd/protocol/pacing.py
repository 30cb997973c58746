"""Pacing, for a radio or a serial line that is slower than the traffic offered to it.

A queue in front of a slow radio would fill with stale beliefs. So the rule is that a message that
has begun to go out is finished, and after it only the newest is sent. The rule is applied in one of
two places, and a transport's `paces_itself` says which.

- `StepPacer` applies it inside the node, in mission time. It predicts from the mission's `Modem`
  when the radio will be free, and gives out only the frames that can start within each step.
- `Outbox` applies it inside a transport that writes to a serial port, in real time. The transport
  takes the next frame whenever its `SerialTimer` says that the line is free.

Both must not act on the same frames. An outbox would take each step's part of a long message for a
newer message, and drop the part before it.
"""

from collections import defaultdict, deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from agentd.protocol.frames import Frame
from agentd.protocol.receiver import SourceAddress

_ROUNDS_REMEMBERED = 3  # A radio that is silent for this many rounds of turns is no neighbour.
_SERIAL_BITS_PER_BYTE = 10  # These are a start bit, eight data bits and a stop bit.
# This holds the joint belief of sixteen agents in the smallest frames, with each duplicated.
_MAX_MESSAGE_BYTES = 4 * 2**20


@dataclass(frozen=True)
class Modem:
    """A radio's speed in sending frames, and the size of its buffer."""

    frame_bytes: int
    bit_rate: float
    overhead_ms: float = 0.0
    """Each frame takes this long for its preamble and headers, and any gap that follows."""
    queue_bytes: int = 65_536
    duty_cycle: float = 1.0
    shared: bool = False
    """Whether the radio takes equal turns with each radio that hears it."""

    def airtime_ns(self, size_bytes: int) -> int:
        return round(self.overhead_ms * 1e6 + size_bytes * 8e9 / self.bit_rate)

    def turn_ns(self, size_bytes: int, neighbours: int) -> int:
        """Return the time from the start of a frame until the next may start."""
        share = min(self.duty_cycle, 1 / (1 + neighbours) if self.shared else 1)
        return round(self.airtime_ns(size_bytes) / share)


class Transmitter:
    """A model of when one radio is free, and how full its buffer is.

    The node's pacer and the emulator's medium both use it, so they agree on the radio's speed.
    """

    def __init__(self, modem: Modem) -> None:
        self.free_ns = 0
        self._modem = modem
        self._leaving: deque[tuple[int, int]] = deque()  # Each is a frame's end time and its size.
        self._held_bytes = 0

    def has_room(self, size_bytes: int, now_ns: int) -> bool:
        """Return whether the buffer can take this much. A frame stays until its last bit leaves."""
        while self._leaving and self._leaving[0][0] <= now_ns:
            self._held_bytes -= self._leaving.popleft()[1]
        modem = self._modem
        return self._held_bytes + size_bytes <= max(modem.queue_bytes, modem.frame_bytes)

    def send(self, size_bytes: int, ready_ns: int, neighbours: int) -> int:
        """Send a frame as soon as the radio is free, and return the time of its last bit."""
        start_ns = max(ready_ns, self.free_ns)
        end_ns = start_ns + self._modem.airtime_ns(size_bytes)
        self.free_ns = start_ns + self._modem.turn_ns(size_bytes, neighbours)
        self._leaving.append((end_ns, size_bytes))
        self._held_bytes += size_bytes
        return end_ns


class StepPacer:
    """Gives a slow radio, in each step, only the frames that it can start within that step."""

    def __init__(self, modem: Modem, step_ns: int, peers: int, f: int) -> None:
        self._radio = Transmitter(modem)
        self._step_ns = step_ns
        self._peers = peers
        self._f = f
        self._unsent: deque[Frame] = deque()
        self._step = 0
        self._last_heard_step: dict[SourceAddress, int] = {}
        self._memory_steps = _ROUNDS_REMEMBERED * modem.turn_ns(modem.frame_bytes, peers) // step_ns

    def note_neighbour(self, source: SourceAddress) -> None:
        if source in self._last_heard_step or len(self._last_heard_step) < self._peers:
            self._last_heard_step[source] = self._step

    def release(self, step: int, write: Callable[[], list[Frame]]) -> list[Frame]:
        """Return the frames to send in this step.

        `write` makes this step's message. It is called only if the last message is finished in
        time for this one to start.
        """
        self._step = step
        neighbours = self._count_neighbours()
        opening_ns = (step - 1) * self._step_ns
        frames = []
        is_written = False
        while self._radio.free_ns < opening_ns + self._step_ns:
            if not self._unsent and not is_written:
                self._unsent.extend(write())
                is_written = True
            if not self._unsent or not self._radio.has_room(len(self._unsent[0].data), opening_ns):
                break
            frames.append(self._unsent.popleft())
            self._radio.send(len(frames[-1].data), opening_ns, neighbours)
        return frames

    def _count_neighbours(self) -> int:
        """Count the radios that share the channel: those heard lately, and f that may keep silent.

        Too low a count overfills the radio, which then loses a part of every message.
        """
        oldest = self._step - 1 - self._memory_steps
        self._last_heard_step = {
            source: step for source, step in self._last_heard_step.items() if step >= oldest
        }
        return min(self._peers, len(self._last_heard_step) + self._f)


class SerialTimer:
    """Works out when a serial line is free, since a port does not say when it is busy."""

    def __init__(self, baud: float) -> None:
        self.free_ns = 0
        self._baud = baud

    def duration_ns(self, size_bytes: int) -> int:
        return round(size_bytes * _SERIAL_BITS_PER_BYTE * 1e9 / self._baud)

    def occupy(self, size_bytes: int, now_ns: int) -> None:
        self.free_ns = max(self.free_ns, now_ns) + self.duration_ns(size_bytes)


class MessageId(NamedTuple):
    """The identity of the message that a frame belongs to."""

    sender: int
    step: int


@dataclass
class _WaitingMessage:
    frames: deque[bytes] = field(default_factory=deque)
    size_bytes: int = 0


class Outbox:
    """An outbox holds the frames that wait for a serial line. Senders take turns.

    Each sender has at most two messages here: its newest, and the one that has begun to go out.
    That one is finished first, or a slow line would carry only the beginnings of messages.
    """

    def __init__(self) -> None:
        self.dropped = 0
        # The messages are held by sender, in the order of the senders' turns, and then by step.
        self._waiting: dict[int, dict[int, _WaitingMessage]] = {}
        self._begun_step: dict[int, int] = {}  # The key is the sender.

    def put(self, frame: bytes, message_id: MessageId) -> None:
        sender, step = message_id
        messages = self._waiting.setdefault(sender, defaultdict(_WaitingMessage))
        message = messages[step]
        message.size_bytes += len(frame)
        if message.frames and message.size_bytes > _MAX_MESSAGE_BYTES:
            self.dropped += 1
        else:
            message.frames.append(frame)
        for stale in messages.keys() - {max(messages), self._begun_step.get(sender)}:
            self.dropped += len(messages.pop(stale).frames)

    def take(self) -> bytes | None:
        """Return the next frame to send, or None if none is waiting."""
        if not self._waiting:
            return None
        sender = next(iter(self._waiting))
        messages = self._waiting.pop(sender)
        step = self._begun_step[sender] = min(messages)
        frame = messages[step].frames.popleft()
        if not messages[step].frames:
            del messages[step]
        if messages:
            self._waiting[sender] = messages
        return frame
