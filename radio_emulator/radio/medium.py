"""The air: who hears which frame, and when. Frames are opaque bytes here."""

import heapq
import math
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from agentd.common.rng import KeyedRng, RandomStream
from agentd.protocol.pacing import Modem, Transmitter
from agentd.testbed.messages import TransmittedFrame
from radio_emulator.radio.counters import Drop, RadioCounters
from radio_emulator.radio.propagation import Link, Topology

# MERGED:
# Frames in the air.

_BOOKKEEPING_BYTES = 200


class Delivery(NamedTuple):
    """One frame, at one listener."""

    due_ns: int
    step: int
    sender: int
    serial: int
    listener: int
    copy: int
    data: bytes


class Arrival(NamedTuple):
    """One frame, at all the listeners that it reaches at one time and in one state.

    It sorts by time, and then by nothing that depends on arrival order or on keys.
    """

    due_ns: int
    step: int
    sender: int
    serial: int
    listeners: list[int]
    copy: int
    data: bytes

    @property
    def memory_bytes(self) -> int:
        """About what it takes."""
        return _BOOKKEEPING_BYTES + 8 * len(self.listeners) + len(self.data)

    def deliveries(self) -> Iterator[Delivery]:
        due_ns, step, sender, serial, listeners, copy, data = self
        return (Delivery(due_ns, step, sender, serial, each, copy, data) for each in listeners)


# MERGED:
# The frames of one radio whose turn has not come. Their links are not known until it does.


class Queue:
    def __init__(self, modem: Modem) -> None:
        self.radio = Transmitter(modem)
        self._waiting: deque[tuple[int, TransmittedFrame]] = deque()
        self._waiting_bytes = 0

    def __len__(self) -> int:
        return len(self._waiting)

    @property
    def next_turn_ns(self) -> int:
        return max(self._waiting[0][0], self.radio.free_ns)

    def admit(self, parcel: TransmittedFrame, sent_ns: int) -> bool:
        size_bytes = self._waiting_bytes + len(parcel.frame.data)
        if has_room := self.radio.has_room(size_bytes, sent_ns):
            self._waiting.append((sent_ns, parcel))
            self._waiting_bytes = size_bytes
        return has_room

    def take(self) -> TransmittedFrame:
        _, parcel = self._waiting.popleft()
        self._waiting_bytes -= len(parcel.frame.data)
        return parcel


# MERGED:
# The accounts again, link by link, to answer why one node has not heard another.


@dataclass
class LinkAccounts:
    delivered: int = 0
    dropped: Counter[Drop] = field(default_factory=Counter)
    last_heard_step: int | None = None
    """The step in which the latest delivery arrived."""


class LinkCounters:
    """Pairs that have never been in range take no room: their drops follow by subtraction."""

    def __init__(self) -> None:
        self._senders: dict[int, _SenderAccounts] = defaultdict(_SenderAccounts)

    def refuse(self, sender: int, reason: Drop, frames: int) -> None:
        """Frames that never reach the air."""
        self._senders[sender].refused[reason] += frames

    def radiate(self, sender: int, links: list[Link]) -> None:
        accounts = self._senders[sender]
        accounts.frames += 1
        in_range = accounts.in_range
        for link in links:
            in_range[link.listener] += 1

    def drop(self, sender: int, listener: int, reason: Drop) -> None:
        self._senders[sender].links[listener].dropped[reason] += 1

    def deliver(self, sender: int, listeners: list[int], step: int) -> None:
        links = self._senders[sender].links
        for listener in listeners:
            link = links[listener]
            link.delivered += 1
            link.last_heard_step = step

    def of(self, sender: int, listener: int) -> LinkAccounts:
        """Frames that are still queued or in the air are left out."""
        accounts = self._senders.get(sender) or _SenderAccounts()
        link = accounts.links.get(listener, LinkAccounts())
        unreached = accounts.frames - accounts.in_range.get(listener, 0)
        dropped = link.dropped + accounts.refused + Counter({Drop.OUT_OF_RANGE: unreached})
        return LinkAccounts(link.delivered, dropped, link.last_heard_step)


class _SenderAccounts:
    def __init__(self) -> None:
        self.frames = 0  # put on the air
        self.refused: Counter[Drop] = Counter()
        self.in_range: dict[int, int] = defaultdict(int)
        self.links: dict[int, LinkAccounts] = defaultdict(LinkAccounts)


# MERGED:
# The air: who hears which frame, and when. Frames are opaque bytes here.
#
# A frame waits its turn in its sender's radio, goes out over the links of the step in which that
# turn
# comes, and then takes its chances on each. All of that is reckoned from when it was sent, and not
# from when the host got round to it, so a slow host makes frames late and never loses them.


class Medium:
    def __init__(self, sky: Topology, seed: int) -> None:
        self.accounts, self.sky = RadioCounters(), sky
        self.ledger: LinkCounters | None = None
        """Set by whoever will be asked about single links."""
        self.on_delivery: Callable[[Delivery], None] | None = None
        self.hand_over: Callable[[Arrival], dict[int, Drop]] | None = None
        """For a shell that learns at once which listeners have not taken a frame, and why."""
        self.airborne_bytes = 0
        self._impairments, self._step_ns = sky.impairments, sky.step_ns
        self._rng = KeyedRng(seed, RandomStream.RADIO)
        self._others, self._largest_bytes = len(sky.nodes) - 1, sky.radio.largest_frame_bytes
        modem = sky.radio.modem
        self._queues = {node: Queue(modem) for node in sky.nodes} if modem else None
        self._busy: dict[int, Queue] = {}
        self._was_lost: dict[tuple[int, int], bool] = {}
        self._dead_until_ns: dict[int, float] = {}
        self._in_flight: list[Arrival] = []

    @property
    def next_due_ns(self) -> int | None:
        """When `waves` next has something to do."""
        turns = (queue.next_turn_ns for queue in self._busy.values())
        return min((*turns, *(first.due_ns for first in self._in_flight[:1])), default=None)

    def transmit(self, sender: int, parcel: TransmittedFrame, sent_ns: int | None = None) -> None:
        """Give a frame to its sender's radio: by default, at the opening of its step."""
        sent_ns = (parcel.step - 1) * self._step_ns if sent_ns is None else sent_ns
        if len(parcel.frame.data) > self._largest_bytes:
            self.refuse(sender, Drop.TOO_LARGE)
        elif self._queues is None:
            self._radiate(sender, parcel, self._links(sender, sent_ns), sent_ns)
        else:
            self._take_turns(sender, queue := self._queues[sender], sent_ns)
            if queue.admit(parcel, sent_ns):
                self._busy[sender] = queue
            else:
                self.refuse(sender, Drop.QUEUE_FULL)

    def refuse(self, sender: int, reason: Drop, frames: int = 1) -> None:
        """Count frames that never reach the air."""
        self.accounts.write_off(reason, frames * self._others)
        if self.ledger:
            self.ledger.refuse(sender, reason, frames)

    def waves(self, before_ns: int) -> Iterator[Arrival]:
        """What is due before that time since the start, earliest first, at those who take it."""
        for sender, queue in list(self._busy.items()):
            self._take_turns(sender, queue, before_ns)
        while self._in_flight and self._in_flight[0].due_ns < before_ns:
            wave = heapq.heappop(self._in_flight)
            self.airborne_bytes -= wave.memory_bytes
            step = wave.due_ns // self._step_ns + 1
            if self._dead_until_ns or not self.sky.timeline.is_calm:
                wave = self._without(wave, self._dead_among(wave, step))
            if self.hand_over:
                wave = self._without(wave, self.hand_over(wave))
            if wave.listeners:
                self._count_delivered(wave, step)
                yield wave

    def waves_in(self, step: int) -> Iterator[Arrival]:
        """What arrives in time for a step's update."""
        return self.waves(step * self._step_ns)

    def arrivals(self, before_ns: int) -> Iterator[Delivery]:
        """As `waves`, listener by listener."""
        return (delivery for wave in self.waves(before_ns) for delivery in wave.deliveries())

    def arrivals_in(self, step: int) -> Iterator[Delivery]:
        return self.arrivals(step * self._step_ns)

    def mark_dead(self, node: int) -> None:
        self._dead_until_ns[node] = math.inf

    def mark_alive(self, node: int, from_step: int = 1) -> None:
        if from_step > 1:
            self._dead_until_ns[node] = (from_step - 1) * self._step_ns
        else:
            self._dead_until_ns.pop(node, None)

    def balance(self) -> RadioCounters:
        """The accounts as they would stand if the mission ended now."""
        accounts = replace(self.accounts)
        accounts.dropped[Drop.IN_FLIGHT] += sum(len(wave.listeners) for wave in self._in_flight)
        accounts.write_off(Drop.IN_FLIGHT, self._others * sum(map(len, self._busy.values())))
        return accounts

    def close(self) -> RadioCounters:
        """End the mission, dropping what is still queued or in the air."""
        self.accounts = self.balance()
        self._in_flight.clear()
        self._busy.clear()
        return self.accounts

    def _links(self, sender: int, at_ns: int) -> list[Link]:
        return self.sky.links(sender, at_ns // self._step_ns + 1)

    def _take_turns(self, sender: int, queue: Queue, before_ns: int) -> None:
        while queue and (turn_ns := queue.next_turn_ns) < before_ns:
            parcel, links = queue.take(), self._links(sender, turn_ns)
            neighbours = sum(link.barrier is None for link in links)
            end_ns = queue.radio.send(len(parcel.frame.data), turn_ns, neighbours)
            self._radiate(sender, parcel, links, end_ns)
        if not queue:
            self._busy.pop(sender, None)

    def _radiate(
        self, sender: int, parcel: TransmittedFrame, links: list[Link], end_ns: int
    ) -> None:
        self.accounts.write_off(Drop.OUT_OF_RANGE, self._others - len(links))
        self.accounts.offered += len(links)
        if self.ledger:
            self.ledger.radiate(sender, links)
        if self._impairments.is_flawless and parcel.frame.listener is None:
            links = self._launch_together(sender, parcel, links, end_ns)
        for link in links:
            self._try(sender, parcel, link, end_ns)

    def _launch_together(
        self, sender: int, parcel: TransmittedFrame, links: list[Link], end_ns: int
    ) -> list[Link]:
        """One wave serves all the links that leave nothing to chance. Gives the others."""
        flawed = [link for link in links if link.barrier or link.loss or link.delay_ms]
        listeners = [link.listener for link in links]
        if flawed:
            listeners = list(set(listeners) - {link.listener for link in flawed})
        if listeners:
            listeners.sort()
            due_ns, data = end_ns + round(self._impairments.delay_ms * 1e6), parcel.frame.data
            self._launch(Arrival(due_ns, parcel.step, sender, parcel.serial, listeners, 0, data))
        return flawed

    def _try(self, sender: int, parcel: TransmittedFrame, link: Link, end_ns: int) -> None:
        if link.barrier or parcel.frame.listener not in (None, link.listener):
            self._drop(sender, link.listener, link.barrier or Drop.NOT_ADDRESSED)
            return
        # Each link has its own draws, so no setting, range included, disturbs another's draws.
        key = sender, parcel.step, parcel.serial, link.listener
        draws = self._rng.uniforms(*key, 0)
        self._offer(sender, parcel, link, end_ns, 0, draws)
        if draws[-1] < self._impairments.duplicate:
            self.accounts.offered += 1
            self.accounts.duplicated += 1
            self._offer(sender, parcel, link, end_ns, 1, self._rng.uniforms(*key, 1))

    def _offer(
        self,
        sender: int,
        parcel: TransmittedFrame,
        link: Link,
        end_ns: int,
        copy: int,
        draws: list[float],
    ) -> None:
        loss, corruption, bit, jitter, *_ = draws
        radio, data, pair = self._impairments, parcel.frame.data, (sender, link.listener)
        is_lost = loss < radio.chance_of_loss(link.loss, self._was_lost.get(pair))
        if radio.burst_frames:
            self._was_lost[pair] = is_lost
        if is_lost:
            self._drop(*pair, Drop.LOSS)
            return
        if corruption < radio.corrupt and data:
            self.accounts.corrupted += 1
            data = _flip(data, int(bit * 8 * len(data)))
        due_ns = end_ns + round((radio.delay_ms + link.delay_ms + jitter * radio.jitter_ms) * 1e6)
        self._launch(
            Arrival(due_ns, parcel.step, sender, parcel.serial, [link.listener], copy, data)
        )

    def _launch(self, wave: Arrival) -> None:
        self.airborne_bytes += wave.memory_bytes
        heapq.heappush(self._in_flight, wave)

    def _dead_among(self, wave: Arrival, step: int) -> dict[int, Drop]:
        return {
            listener: Drop.DEAD_NODE
            for listener in wave.listeners
            if wave.due_ns < self._dead_until_ns.get(listener, 0)
            or self.sky.timeline.is_off(listener, step)
        }

    def _without(self, wave: Arrival, missed: dict[int, Drop]) -> Arrival:
        if not missed:
            return wave
        for listener, reason in missed.items():
            self._drop(wave.sender, listener, reason)
        return wave._replace(listeners=[each for each in wave.listeners if each not in missed])

    def _count_delivered(self, wave: Arrival, step: int) -> None:
        self.accounts.delivered += len(wave.listeners)
        if self.ledger:
            self.ledger.deliver(wave.sender, wave.listeners, step)
        if self.on_delivery:
            for delivery in wave.deliveries():
                self.on_delivery(delivery)

    def _drop(self, sender: int, listener: int, reason: Drop) -> None:
        self.accounts.dropped[reason] += 1
        if self.ledger:
            self.ledger.drop(sender, listener, reason)


def _flip(data: bytes, bit: int) -> bytes:
    damaged = bytearray(data)
    damaged[bit // 8] ^= 1 << bit % 8
    return bytes(damaged)
