"""What a frame says, as far as that is the same for every listener."""

from msgspec import Struct

from agentd.inference.beliefs import Logs
from agentd.protocol.claims import Claim, ClaimCodec, Deviation
from agentd.wire.encoding import Encoding, decode_belief, encoded_bytes
from agentd.wire.frames import Fragment, Head, Reader
from agentd.wire.rejections import Reason, Rejected
from agentd.wire.signing import Sortie

ORDERS_DIGEST_BYTES = 7
"""A payload ends with the digest of its sender's orders, if there are any. No value of a belief and
no deviation takes an odd number of bytes, so the payload's length shows whether it is there."""


class Message(Struct, frozen=True, gc=False):
    """Authentic and valid. Whether it is fresh is for each listener to say."""

    sender: int
    step: int
    """The step of the belief, which serves as the sender's sequence number."""
    belief: Logs
    claim: Claim | None = None
    deviations: dict[int, Deviation] = {}
    """Why the sender accuses each of these agents."""
    orders_digest: bytes = b""


Piece = Message | Head | Fragment


class Decoder:
    """It keeps no state, so listeners in one process may share its results."""

    def __init__(
        self,
        sortie: Sortie,
        frame_bytes: int,
        shape: tuple[int, int],
        encoding: Encoding,
        claims: ClaimCodec | None = None,
    ) -> None:
        self._claims, self._belief_bytes = claims, encoded_bytes(shape, encoding)
        self._least_bytes = self._belief_bytes + (claims.least_bytes if claims else 0)
        self.payload_bytes = self._belief_bytes + (claims.most_bytes if claims else 0)
        self.payload_bytes += ORDERS_DIGEST_BYTES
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
        digest = b""
        if (len(payload) - self._least_bytes) % 2:
            payload, digest = payload[:-ORDERS_DIGEST_BYTES], payload[-ORDERS_DIGEST_BYTES:]
        if self._claims is None:
            return Message(piece.sender, piece.step, self._belief(payload), orders_digest=digest)
        try:
            claim, deviations = self._claims.decode(piece.step, payload[self._belief_bytes :])
        except ValueError:
            raise Rejected(Reason.INVALID_BELIEF) from None
        belief = self._belief(payload[: self._belief_bytes])
        return Message(piece.sender, piece.step, belief, claim, deviations, digest)

    def _belief(self, data: bytes) -> Logs:
        belief = decode_belief(data, self._shape, self._encoding)
        belief.flags.writeable = False
        return belief
