"""From whatever arrives to fresh, authentic, valid beliefs."""

from collections import Counter, defaultdict
from collections.abc import Container
from typing import NamedTuple

from agentd.inference.beliefs import Logs
from agentd.wire.assembly import Assembler
from agentd.wire.budget import Budget, Source
from agentd.wire.encoding import Encoding, decode_belief, encoded_bytes
from agentd.wire.frames import Fragment, Head, Reader, count_fragments
from agentd.wire.rejections import Reason, Rejected
from agentd.wire.replay import MAX_STEPS_AHEAD, Marks
from agentd.wire.signing import Sortie


class Message(NamedTuple):
    sender: int
    step: int
    """The step of the belief, which serves as the sender's sequence number."""
    belief: Logs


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
    ) -> None:
        """With `contacts`, only their messages are taken."""
        self._contacts = contacts
        self.rejected: Counter[Reason] = Counter()
        self.marks: dict[int, Marks] = defaultdict(Marks)
        self._reader = Reader(sortie, frame_bytes)
        self._listener, self._shape, self._encoding = listener, shape, encoding
        payload_bytes = encoded_bytes(shape, encoding)
        fragments = count_fragments(payload_bytes, max(sortie.roster), steps, frame_bytes)
        self.frames_per_message = 1 + fragments
        self._assemblers: dict[int, Assembler] = defaultdict(
            lambda: Assembler(payload_bytes, fragments, self.rejected)
        )
        self._budget, self._budget_step = Budget(self.frames_per_message), 0

    def feed(self, frame: bytes, own_step: int, source: Source = None) -> Message | None:
        """The message that this frame completes, if any. No frame makes it raise."""
        if own_step != self._budget_step:
            self._budget_step = own_step
            self._budget.renew()
        try:
            if not self._budget.charge(source):
                raise Rejected(Reason.FLOOD)
            return self._accept(self._reader.read(frame), own_step, source)
        except Rejected as rejection:
            self.rejected[rejection.reason] += 1
            return None

    def _accept(self, piece: Head | Fragment, own_step: int, source: Source) -> Message | None:
        if reason := self._unwanted(piece, own_step):
            raise Rejected(reason if isinstance(piece, Head) else Reason.STRAY_FRAGMENT)
        assembler, marks = self._assemblers[piece.sender], self.marks[piece.sender]
        payload = assembler.add(piece, self._budget.payer(source))
        if payload is None:
            return None
        belief = decode_belief(payload, self._shape, self._encoding)
        # Only a message that has passed every test may move the mark that rejects replays.
        marks.spend(piece.step, own_step)
        assembler.discard_through(marks.last)
        self._budget.refund(source, piece.sender)
        return Message(piece.sender, piece.step, belief)

    def _unwanted(self, piece: Head | Fragment, own_step: int) -> Reason | None:
        if piece.sender == self._listener:
            return Reason.REPLAY
        if self._contacts is not None and piece.sender not in self._contacts:
            return Reason.NOT_A_CONTACT
        if self.marks[piece.sender].is_spent(piece.step):
            return Reason.REPLAY
        return Reason.TOO_FAR_AHEAD if piece.step > own_step + MAX_STEPS_AHEAD else None
