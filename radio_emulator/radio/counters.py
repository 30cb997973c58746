"""A frame is offered once to each other node, and a duplicate once more. Every offer ends as one
delivery, or as one drop with a reason."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Protocol

from msgspec import Struct

from agentd.testbed.messages import PacketCounts


class Drop(StrEnum):
    OUT_OF_RANGE = "out_of_range"
    OBSTACLE = "obstacle"
    PARTITION = "partition"
    JAMMED = "jammed"
    OWN_RADIO = "own_radio"
    NOT_ADDRESSED = "not_addressed"
    LOSS = "loss"
    TOO_LARGE = "too_large"
    QUEUE_FULL = "queue_full"
    DEAD_NODE = "dead_node"
    IN_FLIGHT = "in_flight"
    HOST_LOSS = "host_loss"
    SERIAL_LINE = "serial_line"


class Counters(Struct):
    """The accounts from the start up to a step. Reasons that have no drops are left out."""

    step: int
    offered: int
    delivered: int
    dropped: dict[str, int]
    duplicated: int
    corrupted: int
    late_frames: int


@dataclass
class RadioCounters:
    offered: int = 0
    delivered: int = 0
    dropped: dict[Drop, int] = field(default_factory=lambda: dict.fromkeys(Drop, 0))
    duplicated: int = 0
    corrupted: int = 0
    late: int = 0
    """Frames that the host kept from the update for which they were due."""

    def __post_init__(self) -> None:
        self.dropped = dict.fromkeys(Drop, 0) | self.dropped  # stored ones may know fewer reasons

    def counters(self, step: int) -> Counters:
        dropped = {reason.value: n for reason, n in self.dropped.items() if n}
        impairments = self.duplicated, self.corrupted, self.late
        return Counters(step, self.offered, self.delivered, dropped, *impairments)

    def count_dropped(self, reason: Drop, offers: int) -> None:
        """Offers that end as soon as they are made."""
        self.offered += offers
        self.dropped[reason] += offers

    def reconcile(
        self,
        ours: PacketCounts,
        theirs: PacketCounts,
        *,
        listeners: int,
        dead: bool,
        lost_to: Drop = Drop.HOST_LOSS,
    ) -> None:
        """Set the emulator's count of one daemon's parcels against the daemon's own.

        Afterwards `delivered` is what reached daemons in time for some update.
        """
        never_on_air = max(0, theirs.sent - ours.received)
        self.count_dropped(lost_to, never_on_air * listeners)
        skipped, outstanding = max(0, theirs.newest - theirs.received), ours.sent - theirs.newest
        self.delivered -= skipped + outstanding
        self.dropped[lost_to] += skipped
        self.dropped[Drop.DEAD_NODE if dead else Drop.IN_FLIGHT] += outstanding


@dataclass
class LinkStats:
    """This counts what has happened to the frames from one sender to one listener."""

    delivered: int = 0
    dropped: Counter[Drop] = field(default_factory=Counter)
    last_heard_step: int | None = None
    """The latest delivery arrived in this step."""


class _Link(Protocol):
    @property
    def listener(self) -> int: ...


class _SenderStats:
    def __init__(self) -> None:
        self.broadcast = 0
        self.unsent: Counter[Drop] = Counter()
        self.in_range: dict[int, int] = defaultdict(int)
        self.links: dict[int, LinkStats] = defaultdict(LinkStats)


class LinkCounters:
    """These are the same counts for each link, to explain why one node has not heard another.

    Pairs that have never been in range take no memory, since their drops follow by subtraction.
    """

    def __init__(self) -> None:
        self._senders: dict[int, _SenderStats] = defaultdict(_SenderStats)

    def count_unsent(self, sender: int, reason: Drop, frames: int) -> None:
        self._senders[sender].unsent[reason] += frames

    def count_broadcast(self, sender: int, links: Iterable[_Link]) -> None:
        stats = self._senders[sender]
        stats.broadcast += 1
        in_range = stats.in_range
        for link in links:
            in_range[link.listener] += 1

    def count_dropped(self, sender: int, listener: int, reason: Drop) -> None:
        self._senders[sender].links[listener].dropped[reason] += 1

    def count_delivered(self, sender: int, listeners: list[int], step: int) -> None:
        links = self._senders[sender].links
        for listener in listeners:
            link = links[listener]
            link.delivered += 1
            link.last_heard_step = step

    def of(self, sender: int, listener: int) -> LinkStats:
        """Return one link's counts, without the frames that are still queued or in transit."""
        stats = self._senders.get(sender) or _SenderStats()
        link = stats.links.get(listener, LinkStats())
        out_of_range = stats.broadcast - stats.in_range.get(listener, 0)
        dropped = link.dropped + stats.unsent + Counter({Drop.OUT_OF_RANGE: out_of_range})
        return LinkStats(link.delivered, dropped, link.last_heard_step)
