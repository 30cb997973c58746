"""A vehicle's claim of its own position, and its reasons for accusing others, as bytes.

In a mission that has flights, they follow the belief in the payload of every message, so the
message's signature covers them. All numbers are little-endian.

    claim        x, y and z in metres as binary32, then its age in steps        13 bytes
    deviation    the subject's row, kind, direction, leg, metres and seconds    12 bytes each

A vehicle that does not know its position sends NaN for x and y, and one that does not know its
altitude sends NaN for z. A deviation only explains an accusation. It is never evidence.
"""

import math
import struct
from collections.abc import Mapping, Sequence
from enum import IntEnum
from typing import NamedTuple

from agentd.basics.cells import Position

MAX_METRES = 1e8
MAX_AGE_STEPS = 255

_CLAIM, _DEVIATION = struct.Struct("<fffB"), struct.Struct("<HBBIHH")
_LARGEST_COUNT = 0xFFFF
_DIRECTIONS = (
    *("north", "north-east", "east", "south-east"),
    *("south", "south-west", "west", "north-west"),
)


class Claim(NamedTuple):
    """Where a vehicle's own navigation said that it was, at a step."""

    step: int
    position: Position


class DeviationKind(IntEnum):
    BESIDE = 0
    ABOVE = 1
    BELOW = 2
    TOO_FAST = 3
    SEEN_AWAY_FROM_CLAIM = 4
    SEEN_OUTSIDE_CORRIDOR = 5
    NOT_SEEN = 6


_SENTENCES = {
    DeviationKind.BESIDE: "{metres} {direction} of leg {leg}",
    DeviationKind.ABOVE: "{metres} above leg {leg}",
    DeviationKind.BELOW: "{metres} below leg {leg}",
    DeviationKind.TOO_FAST: "{metres} further along leg {leg} than it could have flown",
    DeviationKind.SEEN_AWAY_FROM_CLAIM: "seen {metres} {direction} of where it claimed to be",
    DeviationKind.SEEN_OUTSIDE_CORRIDOR: "seen {metres} {direction} of leg {leg}",
    DeviationKind.NOT_SEEN: "not seen where it claimed to be, {metres} from the sensor,",
}


class Deviation(NamedTuple):
    """How a vehicle has left its mission, or how its claims differ from what a sensor saw."""

    kind: DeviationKind
    direction: int
    """The nearest of the compass's eight points, counted clockwise from north."""
    leg: int
    metres: int
    seconds: int

    @classmethod
    def of(
        cls,
        kind: DeviationKind,
        metres: float,
        seconds: float,
        offset: tuple[float, float] = (0.0, 0.0),
        leg: int = 0,
    ) -> "Deviation":
        """Round the figures to what a message can hold. `offset` points east and north."""
        direction = round(math.atan2(*offset) / math.tau * len(_DIRECTIONS)) % len(_DIRECTIONS)
        whole_metres, whole_seconds = (round(min(n, _LARGEST_COUNT)) for n in (metres, seconds))
        return cls(kind, direction, leg, whole_metres, whole_seconds)

    @property
    def fits_a_message(self) -> bool:
        limits = len(_DIRECTIONS) - 1, 0xFFFF_FFFF, _LARGEST_COUNT, _LARGEST_COUNT
        return all(0 <= value <= limit for value, limit in zip(self[1:], limits, strict=True))

    def describe(self) -> str:
        """Return a phrase such as "62 m east of leg 4 for 5 s"."""
        direction = _DIRECTIONS[self.direction]
        metres = f"{self.metres:,} m" if self.metres < _LARGEST_COUNT else "over 65 km"
        where = _SENTENCES[self.kind].format(metres=metres, direction=direction, leg=self.leg)
        return f"{where} for {self.seconds:,} s"


class ClaimCodec:
    """Writes and reads the part of a payload that follows the belief, for one team."""

    def __init__(self, ids: Sequence[int], f: int) -> None:
        self._ids, self._rows = ids, {agent: row for row, agent in enumerate(ids)}
        self._most_deviations = min(max(1, f), len(ids))
        self.least_bytes = _CLAIM.size
        self.most_bytes = _CLAIM.size + self._most_deviations * _DEVIATION.size

    def encode(self, step: int, claim: Claim | None, deviations: Mapping[int, Deviation]) -> bytes:
        """Return the bytes for the message of `step`. Of too many deviations, the last are kept."""
        if claim is None or step - claim.step > MAX_AGE_STEPS:
            data = _CLAIM.pack(math.nan, math.nan, math.nan, 0)
        else:
            axes = (
                math.nan if axis is None else min(max(-MAX_METRES, axis), MAX_METRES)
                for axis in claim.position
            )
            data = _CLAIM.pack(*axes, step - claim.step)
        for subject, deviation in list(deviations.items())[-self._most_deviations :]:
            data += _DEVIATION.pack(self._rows[subject], *deviation)
        return data

    def decode(self, step: int, data: bytes) -> tuple[Claim | None, dict[int, Deviation]]:
        """Return the claim, and the deviations by subject. Raise ValueError for any other bytes."""
        if len(data) not in range(_CLAIM.size, self.most_bytes + 1, _DEVIATION.size):
            raise ValueError("the length is not that of a claim and deviations")
        deviations = {}
        for row, kind, direction, *rest in _DEVIATION.iter_unpack(data[_CLAIM.size :]):
            if row >= len(self._ids) or direction >= len(_DIRECTIONS):
                raise ValueError("a deviation names no agent or no direction")
            deviations[self._ids[row]] = Deviation(DeviationKind(kind), direction, *rest)
        x, y, z, age = _CLAIM.unpack_from(data)
        if age > step or any(abs(axis) > MAX_METRES for axis in (x, y, z)):
            raise ValueError("the claim is from before the start, or from beyond the earth")
        if math.isnan(x) or math.isnan(y):
            return None, deviations
        return Claim(step - age, Position(x, y, None if math.isnan(z) else z)), deviations
