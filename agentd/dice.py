"""Seeded randomness in which no draw depends on the draws made before it."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np


class Stream(IntEnum):
    SENSORS = 0
    RADIO = 1
    ATTACKS = 2


@dataclass(frozen=True)
class Dice:
    seed: int
    stream: Stream

    def roll(self, *occasion: int) -> np.random.Generator:
        """The generator for one occasion, such as (agent, step): always the same one.

        Processes reach their occasions in any order, so a generator that ran on from one to the
        next would make a run depend on the scheduler.
        """
        key = (self.stream, *occasion)
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=key))
