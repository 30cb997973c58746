"""How much of a listener's work one transmitter may waste.

The budget goes by where the link says that a frame came from, and never by the sender that it
names: anyone can name an honest peer, and would then be spending that peer's budget.
"""

from collections.abc import Hashable

Source = Hashable
"""Such as an address. None on a line that does not say, whose own speed is then the only limit."""

_MESSAGES = 16
_MOST_STRANGERS = 512


class Budget:
    """Every frame is charged before it is read, and those of a good message are given back."""

    def __init__(self, frames_per_message: int) -> None:
        self._frames_per_message = frames_per_message
        self._charged: dict[Source, int] = {}
        self._proven: dict[int, Source] = {}  # where each sender was last heard from
        self._spared: set[Source] = set()

    def charge(self, source: Source) -> bool:
        """Whether the frame may be read."""
        if source is None:
            return True
        charged = self._charged.get(source, 0)
        is_crowded_out = not charged and len(self._charged) >= _MOST_STRANGERS
        if is_crowded_out and source not in self._spared:
            return False
        self._charged[source] = charged + 1
        return charged < _MESSAGES * self._frames_per_message

    def refund(self, source: Source, sender: int) -> None:
        self._proven[sender] = source
        if (left := self._charged.pop(source, 0) - self._frames_per_message) > 0:
            self._charged[source] = left

    def renew(self) -> None:
        self._charged.clear()
        self._spared = set(self._proven.values())
