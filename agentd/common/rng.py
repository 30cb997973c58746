"""Seeded randomness in which no draw depends on the draws made before it."""

import hashlib
import struct
from dataclasses import dataclass
from enum import IntEnum

import numpy as np


class Stream(IntEnum):
    SENSORS = 0
    RADIO = 1
    ATTACKS = 2
    TEAMS = 3
    PLANS = 4
    SHADOWING = 5
    DRIFT = 6


@dataclass(frozen=True)
class KeyedRng:
    seed: int
    stream: Stream

    def roll(self, *occasion: int) -> np.random.Generator:
        """The generator for one occasion, such as (agent, step): always the same one.

        Processes reach their occasions in any order, so a generator that ran on from one to the
        next would make a run depend on the scheduler.
        """
        key = (self.stream, *occasion)
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=key))

    def uniforms(self, *occasion: int) -> list[float]:
        """Eight numbers in [0, 1) for one occasion, without the cost of making a generator."""
        key = struct.pack(f">{2 + len(occasion)}Q", self.seed, self.stream, *occasion)
        words = struct.unpack(">8I", hashlib.sha256(key).digest())
        return [word / 2**32 for word in words]
