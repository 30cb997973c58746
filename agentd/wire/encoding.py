"""A belief as bytes: its logarithms, as little-endian IEEE binary64."""

import math

import numpy as np

from agentd.inference.beliefs import Logs
from agentd.wire.rejections import Reason, Rejected

_EXACT = np.dtype("<f8")


def encoded_bytes(shape: tuple[int, ...]) -> int:
    return math.prod(shape) * _EXACT.itemsize


def encode_belief(belief: Logs) -> bytes:
    return belief.astype(_EXACT, copy=False).tobytes()


def decode_belief(payload: bytes, shape: tuple[int, ...]) -> Logs:
    """The sum is not tested: the rules are safe against any values that are probabilities."""
    if len(payload) != encoded_bytes(shape):
        raise Rejected(Reason.INVALID_BELIEF)
    belief = np.frombuffer(payload, _EXACT).reshape(shape)
    if not (belief <= 0).all():  # NaN fails this too
        raise Rejected(Reason.INVALID_BELIEF)
    return belief
