"""From whatever arrives to fresh, authentic, valid beliefs."""

from collections import Counter, defaultdict
from collections.abc import Callable, Container, Hashable
from dataclasses import dataclass
from typing import NamedTuple

from msgspec import Struct

from agentd.protocol.frames import Fragment, Head, Reason, Rejected, Sortie, count_fragments
from agentd.protocol.messages import ClaimCodec, Decoder, Encoding, Message, Piece

# MERGED:
# How much of a listener's work one transmitter may waste.
#
# The budget goes by where the link says that a frame came from, and never by the sender that it
# names: anyone can name an honest peer, and would then be spending that peer's budget.

SourceAddress = Hashable
"""Such as an `Endpoint`. None on a line that does not say, whose speed is then the only limit."""

_MESSAGES = 16
_MOST_STRANGERS = 512


class Endpoint(NamedTuple):
    host: str
    port: int | None
    """None stands for all of the host's."""
    is_listed: bool = False
    """Whether the config names this host as a peer."""


class SourceRateLimit:
    """Frames that are read are charged, and those of a good message are given back."""

    def __init__(self, frames_per_message: int) -> None:
        self._most_frames = _MESSAGES * frames_per_message
        self._charged: dict[SourceAddress, int] = {}
        self._proven: dict[int, SourceAddress] = {}  # where each sender was last heard from
        self._spared: set[SourceAddress] = set()

    def payer(self, source: SourceAddress) -> SourceAddress:
        """Ports are free, so a host pays for all of its own that have brought no good message."""
        if isinstance(source, Endpoint) and source not in self._spared:
            return Endpoint(source.host, None, source.is_listed)
        return source

    def allows(self, source: SourceAddress) -> bool:
        if not self._charged or source is None:
            return True
        if charged := self._charged.get(self.payer(source)):
            return charged < self._most_frames
        is_known = source in self._spared or (isinstance(source, Endpoint) and source.is_listed)
        return is_known or len(self._charged) < _MOST_STRANGERS

    def charge(self, source: SourceAddress) -> None:
        if source is not None:
            payer = self.payer(source)
            self._charged[payer] = self._charged.get(payer, 0) + 1

    def refund(self, source: SourceAddress, sender: int, frames: int) -> None:
        self._proven[sender] = source
        if self._charged:
            payer = self.payer(source)
            if (left := self._charged.pop(payer, 0) - frames) > 0:
                self._charged[payer] = left

    def renew(self) -> None:
        self._charged.clear()
        self._spared = set(self._proven.values())


# MERGED:
# Which of one sender's steps are spent. A belief's step is its sender's sequence number.

MAX_STEPS_AHEAD = 64
_NEAR_STEPS = 8


class ReplayWindow(Struct, array_like=True):
    """A step that is well ahead of ours spends only itself, and not all those before it.

    Otherwise one message from a sender whose clock had jumped would lock it out until we caught up.
    """

    last: int = -1
    """This step and every earlier one."""
    early: set[int] = set()

    def is_spent(self, step: int) -> bool:
        return step <= self.last or step in self.early

    def spend(self, step: int, own_step: int) -> None:
        if step > own_step + _NEAR_STEPS:
            self.early.add(step)
            step = max((early for early in self.early if early < own_step), default=-1)
        self.spend_through(step)

    def spend_through(self, step: int) -> None:
        if step > self.last:
            self.last = step
        if self.early:
            self.early = {early for early in self.early if early > self.last}


# MERGED:
# Putting one sender's messages back together, from frames in any order and in bounded memory.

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
        self._waiting: dict[SourceAddress, dict[bytes, Fragment]] = defaultdict(
            dict
        )  # oldest first
        self._sources: dict[bytes, SourceAddress] = {}  # of each waiting fragment, by its hash

    def add(self, piece: Head | Fragment, source: SourceAddress = None) -> bytes | None:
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


# MERGED:
# From whatever arrives to fresh, authentic, valid beliefs.


class Receiver:
    def __init__(
        self,
        sortie: Sortie,
        listener: int,
        shape: tuple[int, int],
        frame_bytes: int,
        steps: int,
        encoding: Encoding = "exact",
        contacts: Container[int] | None = None,
        claims: ClaimCodec | None = None,
    ) -> None:
        """With `contacts`, only their messages are taken. With `claims`, each must hold one."""
        self._listener, self.contacts = listener, contacts
        self.revoked: Container[int] = ()
        self.rejected: Counter[Reason] = Counter()
        self.marks: dict[int, ReplayWindow] = defaultdict(ReplayWindow)
        self._decoder = Decoder(sortie, frame_bytes, shape, encoding, claims)
        self.read: Callable[[bytes], Piece] = self._decoder.read
        """Listeners in one process may be given one that they share, and that remembers."""
        payload_bytes = self._decoder.payload_bytes
        fragments = count_fragments(payload_bytes, max(sortie.roster.agents), steps, frame_bytes)
        self.frames_per_message = 1 + fragments
        self._assemblers: dict[int, Assembler] = defaultdict(
            lambda: Assembler(payload_bytes, fragments, self.rejected)
        )
        self._budget, self._budget_step = SourceRateLimit(self.frames_per_message), 0

    def feed(self, frame: bytes, own_step: int, source: SourceAddress = None) -> Message | None:
        """The message that this frame completes, if any. No frame makes it raise."""
        budget = self._budget
        if own_step != self._budget_step:
            self._budget_step = own_step
            budget.renew()
        if not budget.allows(source):
            self.rejected[Reason.FLOOD] += 1
            return None
        try:
            if message := self._accept(self.read(frame), own_step, source):
                budget.refund(source, message.sender, self.frames_per_message - 1)  # all but this
                return message
        except Rejected as rejection:
            self.rejected[rejection.reason] += 1
        budget.charge(source)
        return None

    def _accept(self, piece: Piece, own_step: int, source: SourceAddress) -> Message | None:
        sender, step = piece.sender, piece.step
        if reason := self._unwanted(sender, step, own_step):
            raise Rejected(Reason.STRAY_FRAGMENT if isinstance(piece, Fragment) else reason)
        message = piece if isinstance(piece, Message) else self._assemble(piece, source)
        if message:  # only one that has passed every test may move the mark that rejects replays
            marks = self.marks[sender]
            marks.spend(step, own_step)
            if sender in self._assemblers:
                self._assemblers[sender].discard_through(marks.last)
        return message

    def _unwanted(self, sender: int, step: int, own_step: int) -> Reason | None:
        if sender == self._listener:
            return Reason.REPLAY
        if sender in self.revoked:
            return Reason.REVOKED
        if self.contacts is not None and sender not in self.contacts:
            return Reason.NOT_A_CONTACT
        if self.marks[sender].is_spent(step):
            return Reason.REPLAY
        return Reason.TOO_FAR_AHEAD if step > own_step + MAX_STEPS_AHEAD else None

    def _assemble(self, piece: Head | Fragment, source: SourceAddress) -> Message | None:
        payload = self._assemblers[piece.sender].add(piece, self._budget.payer(source))
        return None if payload is None else self._decoder.message(piece, payload)
