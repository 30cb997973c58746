"""What there is to believe about a team, and how that relates to each agent's own status.

Statuses are agents × 2: the belief that the agent is compromised, then that it is good.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from agentd.inference.beliefs import Logs, Mask, log_sum

COMPROMISED, GOOD = 0, 1


@dataclass(frozen=True)
class JointHypotheses:
    """One test among all 2^N ways the team could be, with agent 0 as the index's highest bit."""

    team_size: int

    @property
    def shape(self) -> tuple[int, int]:
        return 1, 1 << self.team_size

    def indices(self, compromised: Collection[int]) -> list[int]:
        """Where a flattened belief says that exactly these are compromised: a place per test."""
        good = (agent for agent in range(self.team_size) if agent not in compromised)
        return [sum(1 << (self.team_size - 1 - agent) for agent in good)]

    def belief_from(self, statuses: Logs) -> Logs:
        """The belief in which the agents' statuses are independent."""
        belief = np.zeros(1)
        for status in statuses[::-1]:
            belief = np.add.outer(status, belief).ravel()
        return belief.reshape(self.shape)

    def statuses_in(self, belief: Logs) -> Logs:
        """Each agent's marginal. Summing out one agent at a time halves the work that is left."""
        statuses = np.empty((self.team_size, 2))
        for agent in range(self.team_size):
            halves = belief.reshape(2, -1)
            statuses[agent] = log_sum(halves)
            belief = np.logaddexp(halves[COMPROMISED], halves[GOOD])
        return statuses

    def source_sets(self, sources: Mask) -> Mask:
        """From observers × subjects to observers × tests × source sets.

        The paper has a source set for each pair of hypotheses. Each is the union of the sets of
        the agents on which the pair differs, so a quorum of every agent's set is a quorum of all.
        """
        return sources[:, np.newaxis, :]

    def log_threshold(self, prior_compromised: float, false_verdict_rate: float) -> float:
        """ε = α·p^N / N: by Ville's inequality, belief in the truth falls to it with chance ≤ α."""
        rarer = min(prior_compromised, 1 - prior_compromised)
        agents = self.team_size
        return math.log(false_verdict_rate) + agents * math.log(rarer) - math.log(agents)
