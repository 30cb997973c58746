"""Counting what happens to every frame, in total and on each link.

A frame is offered once to each other node, and a duplicate once more. Every offer ends as one
delivery or as one drop with a reason, so `offered` is always `delivered` plus all that is dropped.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Protocol

from msgspec import UNSET, Struct, UnsetType

from agentd.testbed.messages import PacketCounts


class Drop(StrEnum):
    """The reason why a frame did not reach a node. docs/reference/files.md defines each."""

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


class RadioSummary(Struct, kw_only=True):
    """The radio's counters as they are stored and served.

    The counters up to one step have `step`, and those of a whole run have what was sent. Nobody
    counts the frames on a real radio, so in a merged run the rest are None.
    """

    step: int | UnsetType = UNSET
    messages_sent: int | UnsetType = UNSET
    bytes_sent: int | UnsetType = UNSET
    offered: int | None
    delivered: int | None
    dropped: dict[str, int] | None
    duplicated: int | None
    corrupted: int | None
    late_frames: int | None

    @classmethod
    def of(cls, counters: "RadioCounters | None", **more: int) -> "RadioSummary":
        """Return the counters with either `step`, or `messages_sent` and `bytes_sent`."""
        return cls(
            **more,
            offered=counters.offered if counters else None,
            delivered=counters.delivered if counters else None,
            dropped={drop.value: n for drop, n in counters.dropped.items()} if counters else None,
            duplicated=counters.duplicated if counters else None,
            corrupted=counters.corrupted if counters else None,
            late_frames=counters.late if counters else None,
        )


@dataclass
class RadioCounters:
    """The running totals of a medium."""

    offered: int = 0
    delivered: int = 0
    dropped: dict[Drop, int] = field(default_factory=lambda: dict.fromkeys(Drop, 0))
    duplicated: int = 0
    corrupted: int = 0
    late: int = 0
    """The frames that a slow host kept from the update for which they were due."""

    def __post_init__(self) -> None:
        self.dropped = dict.fromkeys(Drop, 0) | self.dropped  # Stored ones may lack reasons.

    def at_step(self, step: int) -> RadioSummary:
        """Return the counters as those up to a step, without the reasons that have no drops."""
        summary = RadioSummary.of(self, step=step)
        summary.dropped = {drop.value: n for drop, n in self.dropped.items() if n}
        return summary

    def count_dropped(self, reason: Drop, offers: int) -> None:
        """Count offers that are dropped as soon as they are made."""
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
        """Correct the totals by comparing our counts of one daemon's datagrams with its own.

        Afterwards `delivered` is what reached daemons in time for some update.
        """
        never_received = max(0, theirs.sent - ours.received)
        self.count_dropped(lost_to, never_received * listeners)
        skipped = max(0, theirs.newest - theirs.received)
        outstanding = ours.sent - theirs.newest
        self.delivered -= skipped + outstanding
        self.dropped[lost_to] += skipped
        self.dropped[Drop.DEAD_NODE if dead else Drop.IN_FLIGHT] += outstanding


@dataclass
class LinkStats:
    """The counts of what has happened to the frames from one sender to one listener."""

    delivered: int = 0
    dropped: Counter[Drop] = field(default_factory=Counter)
    last_heard_step: int | None = None
    """The step in which the latest delivery arrived."""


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
    """The counts for each link, to explain why one node has not heard another.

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
