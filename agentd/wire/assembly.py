"""Putting one sender's messages back together, from frames in any order and in bounded memory."""

from collections import Counter, defaultdict
from dataclasses import dataclass

from agentd.wire.budget import Source
from agentd.wire.frames import Fragment, Head
from agentd.wire.rejections import Reason, Rejected

_BUDGET_BYTES = 2**20
_FEWEST_OPEN, _MOST_OPEN = 4, 64


@dataclass
class _OpenMessage:
    payload: bytearray
    next_hash: bytes | None


class Assembler:
    """Keeps verified and unverified bytes apart, so that forgeries cannot push out the former.

    A fragment that overtakes the frame naming its hash has to wait unverified. When there is no
    room, the source with the most waiting gives way, so a forger pushes out only its own.
    """

    def __init__(self, payload_bytes: int, fragments: int, rejected: Counter[Reason]) -> None:
        """For messages of that size and that many fragments. What it discards, it counts."""
        self._payload_bytes = payload_bytes
        self._max_open = min(max(_BUDGET_BYTES // payload_bytes, _FEWEST_OPEN), _MOST_OPEN)
        self._max_waiting = self._max_open * fragments
        self._rejected = rejected
        self._open: dict[int, _OpenMessage] = {}  # by step
        self._waiting: dict[Source, dict[bytes, Fragment]] = defaultdict(dict)  # oldest first
        self._sources: dict[bytes, Source] = {}  # of each waiting fragment, by its hash

    def add(self, piece: Head | Fragment, source: Source = None) -> bytes | None:
        """The payload of the message of `piece.step`, if this was the last of it to arrive."""
        if isinstance(piece, Head):
            if piece.step in self._open:
                raise Rejected(Reason.REPLAY)
            self._open[piece.step] = _OpenMessage(bytearray(piece.chunk), piece.next_hash)
        else:
            if piece.hash in self._sources:
                raise Rejected(Reason.STRAY_FRAGMENT)
            self._waiting[source][piece.hash], self._sources[piece.hash] = piece, source
        try:
            return self._extend(piece.step) if piece.step in self._open else None
        finally:
            self._keep_to_bounds()

    def discard_through(self, step: int) -> None:
        """Give up on what a message of this step has made obsolete."""
        for old in [old for old in self._open if old <= step]:
            self._abandon(old)
        waiting = (fragment for held in self._waiting.values() for fragment in held.values())
        for fragment in [fragment for fragment in waiting if fragment.step <= step]:
            self._drop(fragment.hash)

    def _extend(self, step: int) -> bytes | None:
        message = self._open[step]
        while message.next_hash is not None and len(message.payload) <= self._payload_bytes:
            if message.next_hash not in self._sources:
                return None
            fragment = self._take(message.next_hash)
            message.payload += fragment.chunk
            message.next_hash = fragment.next_hash
        # A chain that has run too long ends here too, and fails for its length when decoded.
        return bytes(self._open.pop(step).payload)

    def _keep_to_bounds(self) -> None:
        if len(self._open) > self._max_open:
            self._abandon(min(self._open))
        if len(self._sources) > self._max_waiting:
            fullest = max(self._waiting.values(), key=len)
            self._drop(next(iter(fullest)))

    def _abandon(self, step: int) -> None:
        del self._open[step]
        self._rejected[Reason.INCOMPLETE] += 1

    def _drop(self, fragment_hash: bytes) -> None:
        self._take(fragment_hash)
        self._rejected[Reason.STRAY_FRAGMENT] += 1

    def _take(self, fragment_hash: bytes) -> Fragment:
        source = self._sources.pop(fragment_hash)
        fragment = self._waiting[source].pop(fragment_hash)
        if not self._waiting[source]:
            del self._waiting[source]
        return fragment
