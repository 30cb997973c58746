"""What SDHT and ADHT are compared with. None is resilient, and one liar breaks the two averages."""

from abc import ABC, abstractmethod

import numpy as np

from agentd.inference.algorithms import Algorithm, Update
from agentd.inference.beliefs import Logs, log_sum, normalised


class Local(Algorithm):
    """Trusts nobody, and so learns only what it sees."""

    def __init__(self, prior: Logs) -> None:
        pass

    def hear(self, sender: int, belief: Logs) -> None:
        pass

    def update(self, local_belief: Logs) -> Update:
        return Update(local_belief)


class Consensus(Algorithm, ABC):
    """Trusts everybody: a mean of its own previous belief and those heard in this step."""

    def __init__(self, prior: Logs) -> None:
        self._actual_belief, self._likelihoods = prior, np.zeros_like(prior)
        self._heard: dict[int, Logs] = {}

    def observe(self, likelihoods: Logs) -> None:
        """Before the update, if the sensor has reported."""
        self._likelihoods = likelihoods

    def hear(self, sender: int, belief: Logs) -> None:
        self._heard[sender] = belief

    def update(self, local_belief: Logs) -> Update:
        peers = [self._heard[sender] for sender in sorted(self._heard)]
        self._actual_belief, collapsed = normalised(self._mean(peers, local_belief), local_belief)
        update = Update(self._actual_belief, collapsed=collapsed, advice=self._heard)
        self._likelihoods, self._heard = np.zeros_like(local_belief), {}
        return update

    @abstractmethod
    def _mean(self, peers: list[Logs], local_belief: Logs) -> Logs:
        """With this step's likelihoods, and before it is normalised."""


class Linear(Consensus):
    def _mean(self, peers: list[Logs], local_belief: Logs) -> Logs:
        own, _ = normalised(self._actual_belief + self._likelihoods, local_belief)
        return log_sum(np.stack([own, *peers]), axis=0)


class LogLinear(Consensus):
    def _mean(self, peers: list[Logs], local_belief: Logs) -> Logs:
        beliefs = np.stack([self._actual_belief, *peers])
        # Divided first: a liar may send logarithms so low that their sum would overflow.
        mean: Logs = (beliefs / len(beliefs)).sum(axis=0)
        return mean + self._likelihoods


BASELINES: dict[str, type[Local | Consensus]] = {
    "local": Local,
    "linear": Linear,
    "loglinear": LogLinear,
}
