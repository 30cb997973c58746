"""What there is to believe, and how that bears on each subject of a verdict.

A subject is an agent or, in a user's own problem, a named hypothesis. Statuses are subjects × 2:
the belief that the agent is compromised or the hypothesis true, and then that it is not. A truth is
the subjects of which that is so. The local belief is kept as independent factors, one to a row.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from agentd.inference.beliefs import (
    QUICK_FLOOR,
    ZERO,
    JointTable,
    LogProbs,
    Mask,
    bayes,
    log_sum,
    normalised,
)
from agentd.inference.verdicts import ON_AGENTS, ON_HYPOTHESES, VerdictLabels

COMPROMISED, GOOD = 0, 1

Indices = NDArray[np.int64] | list[int]
"""In a flattened belief."""


@dataclass(frozen=True)
class Hypotheses(ABC):
    team_size: int

    wording: ClassVar[VerdictLabels] = ON_AGENTS
    subjects_are_agents: ClassVar[bool] = True
    """This says whether verdicts are on agents, as opposed to a user's own hypotheses."""
    has_belief_in_truth: ClassVar[bool] = True
    """This says whether a belief is a distribution, and so gives the truth a probability."""
    can_clear: ClassVar[bool] = True
    """This says whether a subject can ever get the negative verdict."""
    has_suspect_routes: ClassVar[bool] = False
    """This says whether a compromised vehicle is taken to fly a route that the team knows."""
    allows_any_route: ClassVar[bool] = False
    """This says whether a compromised vehicle may go anywhere, from any step."""
    tests_each_subject: ClassVar[bool] = False
    """This says whether a belief has a row for each subject, which is a test of its own."""
    max_agents: ClassVar[int | None] = None
    """This is the largest team that it can hold, if it has a limit of its own."""
    title_prefix: ClassVar[str] = ""
    """Reports put this before the algorithm's title."""
    suspicion_meaning: ClassVar[str] = "actual belief that the subject is compromised"
    """This tells the reader of a chart what `suspicion` returns."""
    no_source_reason: ClassVar[str] = "nobody keeps seeing it where its two routes differ"
    """This tells the user why a source set can be empty."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]:
        """Of a belief: tests × hypotheses."""

    @abstractmethod
    def indices(self, truth: Collection[int]) -> list[int]:
        """Where a flattened belief holds this truth: a place for each test."""

    @abstractmethod
    def places_of(self, subject: int, status: int) -> Indices:
        """The hypotheses under which a subject has that status."""

    @abstractmethod
    def statuses_in(self, belief: LogProbs) -> LogProbs:
        """Each subject's marginal."""

    @abstractmethod
    def log_threshold(self, prior: float, false_verdict_rate: float) -> float:
        """ε: by Ville's inequality, belief in the truth ever falls to it with chance ≤ α."""

    def statuses_to_judge(self, belief: LogProbs, log_threshold: float) -> LogProbs:
        """As `statuses_in`, but one that is far below the threshold may be given as zero."""
        return self.statuses_in(belief)

    def belief_from(self, factors: LogProbs) -> LogProbs:
        return factors

    def learn(self, factors: LogProbs, likelihoods: LogProbs, step: int) -> tuple[LogProbs, int]:
        """The factors after one step's readings, and how many of those were impossible."""
        return bayes(factors, likelihoods)

    def normalised(self, weights: LogProbs, fallback: LogProbs) -> tuple[LogProbs, int]:
        return normalised(weights, fallback)

    def without_evidence_on(self, subject: int, belief: LogProbs) -> LogProbs:
        """Return an upper bound on the belief that says as much of every subject but this one."""
        bound = belief.copy()
        bound[subject] = 0.0
        return bound

    def suspicion(self, statuses: LogProbs) -> NDArray[np.float64]:
        return np.minimum(np.exp(statuses[:, COMPROMISED]), 1.0)

    def source_sets(self, sources: Mask) -> Mask:
        """From the problem's sources to agents × inboxes × the sets that each needs a quorum of."""
        return sources[:, :, np.newaxis]


class JointHypotheses(Hypotheses):
    """One test among all 2^N ways the team could be, with agent 0 as the index's highest bit."""

    has_suspect_routes = True
    max_agents = 16

    @property
    def shape(self) -> tuple[int, int]:
        return 1, 1 << self.team_size

    def indices(self, compromised: Collection[int]) -> list[int]:
        good = (agent for agent in range(self.team_size) if agent not in compromised)
        return [sum(1 << (self.team_size - 1 - agent) for agent in good)]

    def places_of(self, subject: int, status: int) -> Indices:
        return np.arange(self.shape[1]).reshape(1 << subject, 2, -1)[:, status].ravel()

    def belief_from(self, statuses: LogProbs) -> LogProbs:
        """The belief in which the agents' statuses are independent."""
        return self._table.product(statuses).reshape(self.shape)

    def statuses_in(self, belief: LogProbs) -> LogProbs:
        return self._table.marginals(belief)

    def statuses_to_judge(self, belief: LogProbs, log_threshold: float) -> LogProbs:
        is_usual = log_threshold > QUICK_FLOOR
        return self._table.quick_marginals(belief) if is_usual else self.statuses_in(belief)

    def without_evidence_on(self, subject: int, belief: LogProbs) -> LogProbs:
        by_status = belief.reshape(1 << subject, 2, -1)
        bound: LogProbs = by_status.max(axis=1, keepdims=True).repeat(2, axis=1)
        return bound.reshape(self.shape)

    @cached_property
    def _table(self) -> JointTable:
        return JointTable(self.team_size)

    def source_sets(self, sources: Mask) -> Mask:
        """The paper has a source set for each pair of hypotheses.

        Each is the union of the sets of the agents on which the pair differs, so a quorum of every
        agent's set is a quorum of all, and one inbox serves.
        """
        return sources[:, np.newaxis, :]

    def log_threshold(self, prior_compromised: float, false_verdict_rate: float) -> float:
        """ε = α·p^N / N."""
        rarer = min(prior_compromised, 1 - prior_compromised)
        agents = self.team_size
        return math.log(false_verdict_rate) + agents * math.log(rarer) - math.log(agents)


class FactoredHypotheses(Hypotheses):
    """A test for each agent, since readings of different agents are independent: is it good?"""

    has_suspect_routes = True
    tests_each_subject = True
    title_prefix = "factored "

    @property
    def shape(self) -> tuple[int, int]:
        return self.team_size, 2

    def indices(self, truth: Collection[int]) -> list[int]:
        return [2 * j + (COMPROMISED if j in truth else GOOD) for j in range(self.team_size)]

    def places_of(self, subject: int, status: int) -> Indices:
        return [2 * subject + status]

    def statuses_in(self, belief: LogProbs) -> LogProbs:
        return belief.reshape(self.shape)

    def log_threshold(self, prior: float, false_verdict_rate: float) -> float:
        """ε = α·p / N², for each of N agents' N tests."""
        rarer = min(prior, 1 - prior)
        return math.log(false_verdict_rate) + math.log(rarer) - 2 * math.log(self.team_size)


class OpenHypotheses(Hypotheses):
    """A test of one side for each agent: has it flown its plan all along?

    The factors hold the odds R that it has not, and a belief is the evidence 1/R, which is no
    probability. A good agent's ever falls to ε with chance at most ε, however long the mission.
    """

    has_belief_in_truth = False
    can_clear = False
    allows_any_route = True
    tests_each_subject = True
    title_prefix = "open "
    suspicion_meaning = (
        "suspicion, which is 1 less its evidence that the subject has kept to its plan"
    )
    no_source_reason = "nobody keeps seeing its route"

    @property
    def shape(self) -> tuple[int, int]:
        return self.team_size, 1

    def indices(self, truth: Collection[int]) -> list[int]:
        """Only the tests of good agents have a true hypothesis."""
        return [agent for agent in range(self.team_size) if agent not in truth]

    def places_of(self, subject: int, status: int) -> Indices:
        return [subject] if status == GOOD else []

    def learn(self, factors: LogProbs, likelihoods: LogProbs, step: int) -> tuple[LogProbs, int]:
        """CUSUM: a good record is forgotten, since an agent may turn at any step."""
        floor = np.log([1 / (step * (step + 1) + 1), step * (step + 1) / (step * (step + 1) + 1)])
        return bayes(np.where(factors[:, [COMPROMISED]] < floor[0], floor, factors), likelihoods)

    def belief_from(self, factors: LogProbs) -> LogProbs:
        return np.minimum(factors[:, [GOOD]] - factors[:, [COMPROMISED]], 0.0)

    def normalised(self, weights: LogProbs, fallback: LogProbs) -> tuple[LogProbs, int]:
        return np.minimum(weights, 0.0), 0

    def statuses_in(self, belief: LogProbs) -> LogProbs:
        """Nothing tells against an agent's turning later, so nobody is ever cleared."""
        return np.column_stack([np.zeros(self.team_size), belief.ravel()])

    def suspicion(self, statuses: LogProbs) -> NDArray[np.float64]:
        return 1 - np.exp(statuses[:, GOOD])

    def log_threshold(self, prior: float, false_verdict_rate: float) -> float:
        """ε = α / N²."""
        return math.log(false_verdict_rate) - 2 * math.log(self.team_size)


@dataclass(frozen=True)
class NamedHypotheses(Hypotheses):
    """The paper's general model: one test among a user's own hypotheses."""

    count: int

    wording: ClassVar[VerdictLabels] = ON_HYPOTHESES
    subjects_are_agents = False
    suspicion_meaning = "actual belief that the hypothesis is true"
    no_source_reason = "no agent's lap passes where their likelihoods differ"

    @property
    def shape(self) -> tuple[int, int]:
        return 1, self.count

    def indices(self, truth: Collection[int]) -> list[int]:
        return list(truth)

    def places_of(self, subject: int, status: int) -> Indices:
        return [n for n in range(self.count) if (n == subject) == (status == COMPROMISED)]

    def statuses_in(self, belief: LogProbs) -> LogProbs:
        others = np.where(np.eye(self.count, dtype=np.bool_), ZERO, belief.ravel())
        return np.column_stack([belief.ravel(), log_sum(others)])

    def source_sets(self, sources: Mask) -> Mask:
        """An inbox for each hypothesis, with a set for each other one."""
        pairs = sources[:, ~np.eye(self.count, dtype=np.bool_)]
        return pairs.reshape(len(sources), self.count, self.count - 1)

    def log_threshold(self, prior: float, false_verdict_rate: float) -> float:
        """ε = α·π / N, with π the lowest prior that any agent gives any hypothesis."""
        return math.log(false_verdict_rate) + math.log(prior) - math.log(self.team_size)


HYPOTHESES: dict[str, type[Hypotheses]] = {
    "joint": JointHypotheses,
    "factored": FactoredHypotheses,
    "open": OpenHypotheses,
    "named": NamedHypotheses,
}
"""These are the kinds of hypotheses, by the value of `inference.hypotheses`."""
