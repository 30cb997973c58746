"""What a frame says, as far as that is the same for every listener."""

from msgspec import Struct

from agentd.inference.beliefs import Logs
from agentd.wire.encoding import Encoding, decode_belief, encoded_bytes
from agentd.wire.frames import Fragment, Head, Reader
from agentd.wire.rejections import Rejected
from agentd.wire.signing import Sortie


class Message(Struct, frozen=True, gc=False):
    """Authentic and valid. Whether it is fresh is for each listener to say."""

    sender: int
    step: int
    """The step of the belief, which serves as the sender's sequence number."""
    belief: Logs


Piece = Message | Head | Fragment


class Decoder:
    """It keeps no state, so listeners in one process may share its results."""

    def __init__(
        self, sortie: Sortie, frame_bytes: int, shape: tuple[int, int], encoding: Encoding
    ) -> None:
        self.payload_bytes = encoded_bytes(shape, encoding)
        self._reader, self._shape, self._encoding = Reader(sortie, frame_bytes), shape, encoding

    def read(self, frame: bytes) -> Piece:
        """A whole message if this frame is one, and otherwise a piece to assemble."""
        piece = self._reader.read(frame)
        if isinstance(piece, Fragment) or piece.next_hash is not None:
            return piece
        try:
            return self.message(piece, piece.chunk)
        except Rejected:  # not yet: a listener may have an earlier reason to refuse it
            return piece

    def message(self, piece: Head | Fragment, payload: bytes) -> Message:
        belief = decode_belief(payload, self._shape, self._encoding)
        belief.flags.writeable = False
        return Message(piece.sender, piece.step, belief)
