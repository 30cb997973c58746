"""Seeded randomness in which no draw depends on the draws made before it.

Processes reach their draws in any order, so a generator that ran on from one draw to the next would
make a run depend on the scheduler. Here each draw is a function of the seed, a stream and a key of
integers that says what the draw is for, such as (agent, step).
"""

import hashlib
import struct
from dataclasses import dataclass
from enum import IntEnum

import numpy as np


class RandomStream(IntEnum):
    """The independent uses of a seed. To change a number would change what every seed draws."""

    SENSORS = 0
    RADIO = 1
    ATTACKS = 2
    TEAMS = 3
    PLANS = 4
    SHADOWING = 5
    DRIFT = 6
    SENSOR_ERRORS = 7


@dataclass(frozen=True)
class KeyedRng:
    """The random numbers of one stream of one seed. The same key always gives the same ones."""

    seed: int
    stream: RandomStream

    def generator(self, *key: int) -> np.random.Generator:
        """Return a new generator for this key."""
        sequence = np.random.SeedSequence(self.seed, spawn_key=(self.stream, *key))
        return np.random.default_rng(sequence)

    def uniforms(self, *key: int) -> list[float]:
        """Return eight numbers in [0, 1) for this key, without the cost of making a generator."""
        packed = struct.pack(f">{2 + len(key)}Q", self.seed, self.stream, *key)
        words = struct.unpack(">8I", hashlib.sha256(packed).digest())
        return [word / 2**32 for word in words]
