"""How much of a listener's work one transmitter may waste.

The budget goes by where the link says that a frame came from, and never by the sender that it
names: anyone can name an honest peer, and would then be spending that peer's budget.
"""

from collections.abc import Hashable
from typing import NamedTuple

Source = Hashable
"""Such as an `Endpoint`. None on a line that does not say, whose speed is then the only limit."""

_MESSAGES = 16
_MOST_STRANGERS = 512


class Endpoint(NamedTuple):
    host: str
    port: int | None
    """None stands for all of the host's."""
    is_listed: bool = False
    """Whether the config names this host as a peer."""


class Budget:
    """Every frame is charged before it is read, and those of a good message are given back."""

    def __init__(self, frames_per_message: int) -> None:
        self._frames_per_message = frames_per_message
        self._charged: dict[Source, int] = {}
        self._proven: dict[int, Source] = {}  # where each sender was last heard from
        self._spared: set[Source] = set()

    def payer(self, source: Source) -> Source:
        """Ports are free, so a host pays for all of its own that have brought no good message."""
        if isinstance(source, Endpoint) and source not in self._spared:
            return Endpoint(source.host, None, source.is_listed)
        return source

    def charge(self, source: Source) -> bool:
        """Whether the frame may be read."""
        if source is None:
            return True
        charged = self._charged.get(payer := self.payer(source), 0)
        is_known = source in self._spared or (isinstance(source, Endpoint) and source.is_listed)
        if not (charged or is_known) and len(self._charged) >= _MOST_STRANGERS:
            return False
        self._charged[payer] = charged + 1
        return charged < _MESSAGES * self._frames_per_message

    def refund(self, source: Source, sender: int) -> None:
        self._proven[sender], payer = source, self.payer(source)
        if (left := self._charged.pop(payer, 0) - self._frames_per_message) > 0:
            self._charged[payer] = left

    def renew(self) -> None:
        self._charged.clear()
        self._spared = set(self._proven.values())
