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
    if len(payload) % _EXACT.itemsize == 0:
        values = np.frombuffer(payload, _EXACT)
        if is_belief(values, shape):
            return values.reshape(shape)
    raise Rejected(Reason.INVALID_BELIEF)


def is_belief(values: Logs, shape: tuple[int, ...]) -> bool:
    """NaN fails too. The sum is not tested: the rules are safe against any probabilities."""
    return values.size == math.prod(shape) and bool((values <= 0).all())
