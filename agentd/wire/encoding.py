"""A belief as bytes: its logarithms, as little-endian IEEE binary64 or, when compact, binary16."""

import math
from typing import Any, Literal

import numpy as np

from agentd.inference.beliefs import ZERO, Logs
from agentd.wire.rejections import Reason, Rejected

Encoding = Literal["exact", "compact"]

_TYPES: dict[Encoding, np.dtype[Any]] = {"exact": np.dtype("<f8"), "compact": np.dtype("<f2")}
_LOWEST_COMPACT = -65504.0


def encoded_bytes(shape: tuple[int, ...], encoding: Encoding = "exact") -> int:
    return math.prod(shape) * _TYPES[encoding].itemsize


def encode_belief(belief: Logs, encoding: Encoding = "exact") -> bytes:
    values = _rounded_up(belief) if encoding == "compact" else belief
    return values.astype(_TYPES[encoding], copy=False).tobytes()


def decode_belief(payload: bytes, shape: tuple[int, ...], encoding: Encoding = "exact") -> Logs:
    """The values as sent. Normalising them would undo the compact encoding's rounding up."""
    if len(payload) == encoded_bytes(shape, encoding):
        values = np.frombuffer(payload, _TYPES[encoding])
        if is_belief(values, shape):
            return values.astype(np.float64, copy=False).reshape(shape)
    raise Rejected(Reason.INVALID_BELIEF)


def is_belief(values: Logs, shape: tuple[int, ...]) -> bool:
    """NaN fails too. The sum is not tested: the rules are safe against any probabilities."""
    return values.size == math.prod(shape) and bool((values <= 0).all())


def _rounded_up(belief: Logs) -> Logs:
    """Never below the belief, so that no peer thinks less of the truth for the rounding."""
    nearest = np.where(belief == ZERO, ZERO, belief.clip(min=_LOWEST_COMPACT)).astype(np.float16)
    above = np.nextafter(nearest, np.float16(0))
    return np.where(nearest < belief, above, nearest).astype(np.float64)
