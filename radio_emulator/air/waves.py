"""Frames in the air."""

from collections.abc import Iterator
from typing import NamedTuple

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


class Wave(NamedTuple):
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
