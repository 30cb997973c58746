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
    """Frames that are read are charged, and those of a good message are given back."""

    def __init__(self, frames_per_message: int) -> None:
        self._most_frames = _MESSAGES * frames_per_message
        self._charged: dict[Source, int] = {}
        self._proven: dict[int, Source] = {}  # where each sender was last heard from
        self._spared: set[Source] = set()

    def payer(self, source: Source) -> Source:
        """Ports are free, so a host pays for all of its own that have brought no good message."""
        if isinstance(source, Endpoint) and source not in self._spared:
            return Endpoint(source.host, None, source.is_listed)
        return source

    def allows(self, source: Source) -> bool:
        if not self._charged or source is None:
            return True
        if charged := self._charged.get(self.payer(source)):
            return charged < self._most_frames
        is_known = source in self._spared or (isinstance(source, Endpoint) and source.is_listed)
        return is_known or len(self._charged) < _MOST_STRANGERS

    def charge(self, source: Source) -> None:
        if source is not None:
            payer = self.payer(source)
            self._charged[payer] = self._charged.get(payer, 0) + 1

    def refund(self, source: Source, sender: int, frames: int) -> None:
        self._proven[sender] = source
        if self._charged:
            payer = self.payer(source)
            if (left := self._charged.pop(payer, 0) - frames) > 0:
                self._charged[payer] = left

    def renew(self) -> None:
        self._charged.clear()
        self._spared = set(self._proven.values())
