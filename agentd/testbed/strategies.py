"""Attacks that think, as the paper's adversary may: a researcher's own, and one of ours."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, get_args

import numpy as np
from numpy.typing import ArrayLike

from agentd.common.defaults import Attack
from agentd.common.registry import Registry
from agentd.inference.beliefs import LogProbs, Mask
from agentd.mission.model import Mission

# MERGED:
# What an adversary is told, and no good agent is.


# MERGED:
# Attacks that think, as the paper's adversary may: a researcher's own, and one of ours.

Lies = ArrayLike | Mapping[int, ArrayLike] | None


class Heard(NamedTuple):
    step: int
    belief: LogProbs


@dataclass(frozen=True)
class View:
    """All that an adversary knows as a step closes. Beliefs are tests × hypotheses, in logs."""

    agent: int
    step: int
    mission: Mission
    truth: Mask
    """In the shape of a belief: which hypotheses are true."""
    honest: LogProbs
    """What it would send if it were good."""
    heard: Mapping[int, Heard]
    """The latest from each sender, by id."""
    accomplices: list[int]
    """The others that have turned."""
    rng: np.random.Generator
    shared_rng: np.random.Generator
    """It gives every accomplice the same numbers in this step, so that they can act as one."""


class Strategy(ABC):
    """Each adversary has one of its own, made with its `parameters`."""

    @abstractmethod
    def lie(self, view: View) -> Lies:
        """What to send in the next step: a belief, one for each listener by id, or None.

        No logarithm may be above 0, but the probabilities need not add up to 1.
        """


class Adaptive(Strategy):
    """The most misleading things that good agents have said, so that it is never an outlier.

    On each false hypothesis it echoes the highest that any says now. On the truth it goes a little
    under the lowest that any has ever said: where it is believed, that ratchets the truth down.
    """

    def __init__(self, margin: float = 1.0) -> None:
        if not 0 <= margin <= 1000:
            raise ValueError("margin must be from 0 to 1,000")
        self._margin, self._lowest = margin, np.zeros(1)

    def lie(self, view: View) -> LogProbs:
        good = (heard for sender, heard in view.heard.items() if sender not in view.accomplices)
        said = np.array([view.honest, *(heard.belief for heard in good)])
        self._lowest = np.minimum(self._lowest, said.min(axis=0))
        lie: LogProbs = np.where(view.truth, self._lowest - self._margin, said.max(axis=0))
        return lie


ATTACK_PLUGINS: Registry[Strategy] = Registry(Strategy, get_args(Attack))
ATTACK_PLUGINS.bundled("adaptive")(Adaptive)


def validated(lie: ArrayLike, strategy: Strategy, shape: tuple[int, ...]) -> LogProbs:
    belief, name = np.array(lie, dtype=np.float64), type(strategy).__name__
    if belief.shape not in (shape, (math.prod(shape),)):
        raise ValueError(f"{name}.lie must give an array of shape {shape}, not {belief.shape}")
    if not (belief <= 1e-9).all():
        raise ValueError(f"{name}.lie must give logarithms of probabilities: none above 0, or NaN")
    return belief.clip(max=0.0).reshape(shape)
