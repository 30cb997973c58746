"""A frame is offered once to each other node, and a duplicate once more. Every offer ends as one
delivery, or as one drop with a reason."""

from dataclasses import dataclass, field
from enum import StrEnum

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

    def write_off(self, reason: Drop, offers: int) -> None:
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
        self.write_off(lost_to, never_on_air * listeners)
        skipped, outstanding = max(0, theirs.newest - theirs.received), ours.sent - theirs.newest
        self.delivered -= skipped + outstanding
        self.dropped[lost_to] += skipped
        self.dropped[Drop.DEAD_NODE if dead else Drop.IN_FLIGHT] += outstanding
