"""The frames of one radio whose turn has not come. Their links are not known until it does."""

from collections import deque

from agentd.wire.airtime import Modem, Transmitter
from agentd.wire.testbed import Parcel


class Queue:
    def __init__(self, modem: Modem) -> None:
        self.radio = Transmitter(modem)
        self._waiting: deque[tuple[int, Parcel]] = deque()
        self._waiting_bytes = 0

    def __len__(self) -> int:
        return len(self._waiting)

    @property
    def next_turn_ns(self) -> int:
        return max(self._waiting[0][0], self.radio.free_ns)

    def admit(self, parcel: Parcel, sent_ns: int) -> bool:
        size_bytes = self._waiting_bytes + len(parcel.frame.data)
        if has_room := self.radio.has_room(size_bytes, sent_ns):
            self._waiting.append((sent_ns, parcel))
            self._waiting_bytes = size_bytes
        return has_room

    def take(self) -> Parcel:
        _, parcel = self._waiting.popleft()
        self._waiting_bytes -= len(parcel.frame.data)
        return parcel
