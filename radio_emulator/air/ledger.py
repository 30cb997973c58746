"""The accounts again, link by link, to answer why one node has not heard another."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field

from radio_emulator.air.accounts import Drop
from radio_emulator.air.propagation import Link


@dataclass
class LinkAccounts:
    delivered: int = 0
    dropped: Counter[Drop] = field(default_factory=Counter)
    last_heard_step: int | None = None
    """The step in which the latest delivery arrived."""


class Ledger:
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
