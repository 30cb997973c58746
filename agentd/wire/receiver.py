"""From whatever arrives to fresh, authentic, valid beliefs."""

from collections import Counter, defaultdict
from collections.abc import Callable, Container

from agentd.protocol.claims import ClaimCodec
from agentd.wire.assembly import Assembler
from agentd.wire.budget import Budget, Source
from agentd.wire.encoding import Encoding
from agentd.wire.frames import Fragment, Head, count_fragments
from agentd.wire.messages import Decoder, Message, Piece
from agentd.wire.rejections import Reason, Rejected
from agentd.wire.replay import MAX_STEPS_AHEAD, Marks
from agentd.wire.signing import Sortie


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
        self.marks: dict[int, Marks] = defaultdict(Marks)
        self._decoder = Decoder(sortie, frame_bytes, shape, encoding, claims)
        self.read: Callable[[bytes], Piece] = self._decoder.read
        """Listeners in one process may be given one that they share, and that remembers."""
        payload_bytes = self._decoder.payload_bytes
        fragments = count_fragments(payload_bytes, max(sortie.roster.agents), steps, frame_bytes)
        self.frames_per_message = 1 + fragments
        self._assemblers: dict[int, Assembler] = defaultdict(
            lambda: Assembler(payload_bytes, fragments, self.rejected)
        )
        self._budget, self._budget_step = Budget(self.frames_per_message), 0

    def feed(self, frame: bytes, own_step: int, source: Source = None) -> Message | None:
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

    def _accept(self, piece: Piece, own_step: int, source: Source) -> Message | None:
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

    def _assemble(self, piece: Head | Fragment, source: Source) -> Message | None:
        payload = self._assemblers[piece.sender].add(piece, self._budget.payer(source))
        return None if payload is None else self._decoder.message(piece, payload)
