"""The air: who hears which frame, and when. Frames are opaque bytes here.

A frame waits its turn in its sender's radio, goes out over the links of the step in which that turn
comes, and then takes its chances on each. All of that is reckoned from when it was sent, and not
from when the host got round to it, so a slow host makes frames late and never loses them.
"""

import heapq
import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple, Self

from agentd.basics.dice import Dice, Stream
from agentd.wire.airtime import Modem, Transmitter
from agentd.wire.testbed import Parcel
from radio_emulator.air.accounts import Accounts as Accounts
from radio_emulator.air.accounts import Drop as Drop
from radio_emulator.air.ledger import Ledger
from radio_emulator.air.propagation import Link
from radio_emulator.air.radio import EmulatedRadio
from radio_emulator.air.sky import Sky
from radio_emulator.scenario import Scenario
from radio_emulator.world import World


class Delivery(NamedTuple):
    """Sorts by time, and then by nothing that depends on arrival order or on keys."""

    due_ns: int
    step: int
    sender: int
    serial: int
    listener: int
    copy: int
    data: bytes


class _Queue:
    """The frames of one radio whose turn has not come. Their links are not known until it does."""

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


class Medium:
    def __init__(self, radio: EmulatedRadio, sky: Sky, dice: Dice) -> None:
        self.accounts, self.sky = Accounts(), sky
        self.ledger: Ledger | None = None
        """Set by whoever will be asked about single links."""
        self.on_delivery: Callable[[Delivery], None] = lambda _: None
        self.hand_over: Callable[[Delivery], Drop | None] = lambda _: None
        """For a shell that learns at once whether a listener has taken a frame."""
        self.airborne_bytes = 0
        self._radio, self._dice, self._step_ns = radio, dice, sky.step_ns
        self._others, self._largest_bytes = len(sky.nodes) - 1, radio.largest_frame_bytes
        modem = radio.modem
        self._queues = {node: _Queue(modem) for node in sky.nodes} if modem else None
        self._busy: dict[int, _Queue] = {}
        self._was_lost: dict[tuple[int, int], bool] = {}
        self._dead_until_ns: dict[int, float] = {}
        self._in_flight: list[Delivery] = []

    @classmethod
    def of(cls, scenario: Scenario, world: World) -> Self:
        return cls(scenario.radio, world.sky, Dice(scenario.seed, Stream.RADIO))

    @property
    def next_due_ns(self) -> int | None:
        """When `arrivals` next has something to do."""
        turns = (queue.next_turn_ns for queue in self._busy.values())
        return min((*turns, *(first.due_ns for first in self._in_flight[:1])), default=None)

    def transmit(self, sender: int, parcel: Parcel, sent_ns: int | None = None) -> None:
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

    def arrivals(self, before_ns: int) -> Iterator[Delivery]:
        """What is due before that time since the start, earliest first."""
        for sender, queue in list(self._busy.items()):
            self._take_turns(sender, queue, before_ns)
        while self._in_flight and self._in_flight[0].due_ns < before_ns:
            delivery = heapq.heappop(self._in_flight)
            sender, listener = delivery.sender, delivery.listener
            self.airborne_bytes -= _weight(delivery)
            step = delivery.due_ns // self._step_ns + 1
            is_dead = delivery.due_ns < self._dead_until_ns.get(listener, 0)
            is_dead = is_dead or self.sky.timeline.is_off(listener, step)
            if reason := Drop.DEAD_NODE if is_dead else self.hand_over(delivery):
                self._drop(sender, listener, reason)
                continue
            self.accounts.delivered += 1
            if self.ledger:
                self.ledger.deliver(sender, listener, step)
            self.on_delivery(delivery)
            yield delivery

    def arrivals_in(self, step: int) -> Iterator[Delivery]:
        """What arrives in time for a step's update."""
        return self.arrivals(step * self._step_ns)

    def mark_dead(self, node: int) -> None:
        self._dead_until_ns[node] = math.inf

    def mark_alive(self, node: int, from_step: int = 1) -> None:
        self._dead_until_ns[node] = (from_step - 1) * self._step_ns

    def balance(self) -> Accounts:
        """The accounts as they would stand if the mission ended now."""
        accounts = replace(self.accounts)
        accounts.dropped[Drop.IN_FLIGHT] += len(self._in_flight)
        accounts.write_off(Drop.IN_FLIGHT, self._others * sum(map(len, self._busy.values())))
        return accounts

    def close(self) -> Accounts:
        """End the mission, dropping what is still queued or in the air."""
        self.accounts = self.balance()
        self._in_flight.clear()
        self._busy.clear()
        return self.accounts

    def _links(self, sender: int, at_ns: int) -> list[Link]:
        return self.sky.links(sender, at_ns // self._step_ns + 1)

    def _take_turns(self, sender: int, queue: _Queue, before_ns: int) -> None:
        while queue and (turn_ns := queue.next_turn_ns) < before_ns:
            parcel, links = queue.take(), self._links(sender, turn_ns)
            neighbours = sum(link.barrier is None for link in links)
            end_ns = queue.radio.send(len(parcel.frame.data), turn_ns, neighbours)
            self._radiate(sender, parcel, links, end_ns)
        if not queue:
            self._busy.pop(sender, None)

    def _radiate(self, sender: int, parcel: Parcel, links: list[Link], end_ns: int) -> None:
        self.accounts.write_off(Drop.OUT_OF_RANGE, self._others - len(links))
        self.accounts.offered += len(links)
        if self.ledger:
            self.ledger.radiate(sender, [link.listener for link in links])
        for link in links:
            if link.barrier or parcel.frame.listener not in (None, link.listener):
                self._drop(sender, link.listener, link.barrier or Drop.NOT_ADDRESSED)
                continue
            # Each link has its own dice, so no setting, range included, disturbs another's draws.
            occasion = sender, parcel.step, parcel.serial, link.listener
            draws = self._dice.uniforms(*occasion, 0)
            self._offer(sender, parcel, link, end_ns, 0, draws)
            if draws[-1] < self._radio.duplicate:
                self.accounts.offered += 1
                self.accounts.duplicated += 1
                self._offer(sender, parcel, link, end_ns, 1, self._dice.uniforms(*occasion, 1))

    def _offer(
        self, sender: int, parcel: Parcel, link: Link, end_ns: int, copy: int, draws: list[float]
    ) -> None:
        loss, corruption, bit, jitter, *_ = draws
        radio, data, pair = self._radio, parcel.frame.data, (sender, link.listener)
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
        delivery = Delivery(due_ns, parcel.step, sender, parcel.serial, link.listener, copy, data)
        self.airborne_bytes += _weight(delivery)
        heapq.heappush(self._in_flight, delivery)

    def _drop(self, sender: int, listener: int, reason: Drop) -> None:
        self.accounts.dropped[reason] += 1
        if self.ledger:
            self.ledger.drop(sender, listener, reason)


def _weight(delivery: Delivery) -> int:
    """About what it takes in memory."""
    return 200 + len(delivery.data)


def _flip(data: bytes, bit: int) -> bytes:
    damaged = bytearray(data)
    damaged[bit // 8] ^= 1 << bit % 8
    return bytes(damaged)
