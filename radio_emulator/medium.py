"""The air: who hears which frame, and when. Frames are opaque bytes here.

A frame is offered once to each other node, and a duplicate once more. Every offer ends as one
delivery, or as one drop with a reason.
"""

import heapq
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import NamedTuple, Self

import numpy as np

from agentd.cells import Cells, within
from agentd.dice import Dice, Stream
from agentd.mission.schedule import Schedule
from agentd.wire.testbed import Parcel, Tally
from radio_emulator.scenario import EmulatedRadio, Scenario
from radio_emulator.world import World


class Drop(StrEnum):
    OUT_OF_RANGE = "out_of_range"
    NOT_ADDRESSED = "not_addressed"
    LOSS = "loss"
    DEAD_NODE = "dead_node"
    IN_FLIGHT = "in_flight"
    HOST_LOSS = "host_loss"
    SERIAL_LINE = "serial_line"


@dataclass
class Accounts:
    offered: int = 0
    delivered: int = 0
    dropped: dict[Drop, int] = field(default_factory=lambda: dict.fromkeys(Drop, 0))
    duplicated: int = 0
    corrupted: int = 0
    late: int = 0
    """Frames that the host kept from the update for which they were due."""

    def write_off(self, reason: Drop, offers: int) -> None:
        """Offers that end as soon as they are made."""
        self.offered += offers
        self.dropped[reason] += offers

    def reconcile(
        self,
        ours: Tally,
        theirs: Tally,
        *,
        listeners: int,
        dead: bool,
        lost_to: Drop = Drop.HOST_LOSS,
    ) -> None:
        """Set the emulator's count of one daemon's parcels against the daemon's own.

        Afterwards `delivered` is what reached daemons in time for some update.
        """
        never_on_air = max(0, theirs.sent - ours.received)
        self.write_off(lost_to, never_on_air * listeners)
        skipped, outstanding = max(0, theirs.newest - theirs.received), ours.sent - theirs.newest
        self.delivered -= skipped + outstanding
        self.dropped[lost_to] += skipped
        self.dropped[Drop.DEAD_NODE if dead else Drop.IN_FLIGHT] += outstanding


class Delivery(NamedTuple):
    """Sorts by time, and then by nothing that depends on arrival order or on keys."""

    due_ns: int
    step: int
    sender: int
    serial: int
    listener: int
    copy: int
    data: bytes


class Medium:
    def __init__(
        self,
        radio: EmulatedRadio,
        ranges: Mapping[int, int],
        positions: Callable[[int], Cells],
        step_ns: int,
        dice: Dice,
        schedule: Schedule | None = None,
    ) -> None:
        """`ranges` has each node's radio range. `positions(step)` has their cells, in its order.

        A schedule takes the place of both.
        """
        self._schedule = schedule
        self.accounts = Accounts()
        self._radio, self._ranges, self._positions = radio, ranges, positions
        self._step_ns, self._dice = step_ns, dice
        self._nodes = list(ranges)
        self._row = {node: row for row, node in enumerate(ranges)}
        self._dead_until_ns: dict[int, float] = {}
        self._in_flight: list[Delivery] = []

    @classmethod
    def of(cls, scenario: Scenario, world: World) -> Self:
        mission = scenario.mission
        ranges = {agent: vehicle.radio_range for agent, vehicle in mission.vehicles.items()}
        dice = Dice(scenario.seed, Stream.RADIO)
        return cls(scenario.radio, ranges, world.positions, mission.step_ns, dice, mission.schedule)

    @property
    def next_due_ns(self) -> int | None:
        return self._in_flight[0].due_ns if self._in_flight else None

    def transmit(self, sender: int, parcel: Parcel) -> None:
        """Put a frame on the air, at the opening of its step."""
        for listener in self._listeners(sender, parcel):
            # Each link has its own dice, so no setting, range included, disturbs another's draws.
            occasion = sender, parcel.step, parcel.serial, listener
            draws = self._dice.uniforms(*occasion, 0)
            self._offer(sender, parcel, listener, 0, draws)
            if draws[-1] < self._radio.duplicate:
                self.accounts.duplicated += 1
                self._offer(sender, parcel, listener, 1, self._dice.uniforms(*occasion, 1))

    def arrivals(self, before_ns: int) -> Iterator[Delivery]:
        """What is due before that time since the start, earliest first."""
        while self._in_flight and self._in_flight[0].due_ns < before_ns:
            delivery = heapq.heappop(self._in_flight)
            if delivery.due_ns < self._dead_until_ns.get(delivery.listener, 0):
                self.accounts.dropped[Drop.DEAD_NODE] += 1
            else:
                self.accounts.delivered += 1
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
        accounts = replace(self.accounts, dropped=dict(self.accounts.dropped))
        accounts.dropped[Drop.IN_FLIGHT] += len(self._in_flight)
        return accounts

    def close(self) -> Accounts:
        """End the mission, dropping what is still in the air."""
        self.accounts = self.balance()
        self._in_flight.clear()
        return self.accounts

    def _in_range(self, sender: int, step: int) -> list[int]:
        if self._schedule:
            return self._schedule.listeners(sender, self._schedule.phase_at(step))
        positions = self._positions(step)
        near = within(positions, positions[self._row[sender]], self._ranges[sender])
        near[self._row[sender]] = False
        return [self._nodes[row] for row in np.flatnonzero(near).tolist()]

    def _listeners(self, sender: int, parcel: Parcel) -> list[int]:
        in_range = self._in_range(sender, parcel.step)
        addressed = [node for node in in_range if parcel.frame.listener in (None, node)]
        self.accounts.write_off(Drop.OUT_OF_RANGE, len(self._nodes) - 1 - len(in_range))
        self.accounts.write_off(Drop.NOT_ADDRESSED, len(in_range) - len(addressed))
        return addressed

    def _offer(
        self, sender: int, parcel: Parcel, listener: int, copy: int, draws: list[float]
    ) -> None:
        loss, corruption, bit, jitter, *_ = draws
        radio, data = self._radio, parcel.frame.data
        if loss < radio.loss:
            self.accounts.write_off(Drop.LOSS, 1)
            return
        if corruption < radio.corrupt and data:
            self.accounts.corrupted += 1
            data = _flip(data, int(bit * 8 * len(data)))
        delay_ns = round((radio.delay_ms + jitter * radio.jitter_ms) * 1e6)
        due_ns = (parcel.step - 1) * self._step_ns + delay_ns
        self.accounts.offered += 1
        delivery = Delivery(due_ns, parcel.step, sender, parcel.serial, listener, copy, data)
        heapq.heappush(self._in_flight, delivery)


def _flip(data: bytes, bit: int) -> bytes:
    damaged = bytearray(data)
    damaged[bit // 8] ^= 1 << bit % 8
    return bytes(damaged)
