"""How one agent's readings become the log-likelihoods that its estimator takes.

Exact readings, which a simulation draws from the model itself, are scored as the model says. With
readings from outside the model is never quite right, so each weighs no more than `Limits` allows.
There is a weigher for each kind of problem:

    WordWeigher           scores the words of a user's own problem.
    OpenWeigher           runs the open test of each vehicle's plan, and gives the odds so far.
    SuspectRouteWeigher   scores each vehicle's two routes. Beside that it runs the open test of
                          each, to find a vehicle that flies neither.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from msgspec import Struct

from agentd.agent.report import StepInput
from agentd.agent.route_ratios import OutsideScores, exact_ratios
from agentd.inference.beliefs import ZERO, LogProbs
from agentd.inference.hypotheses import COMPROMISED, GOOD
from agentd.inference.open_test import IMPOSSIBLE, CautiousTests, OpenTests, Ratios, bet, log_mean
from agentd.inference.verdicts import Verdict
from agentd.mission.model import Mission
from agentd.mission.route_problems import LATE, PLAN, SUSPECT, RouteProblem, RouteScores
from agentd.mission.tabular_problem import TabularProblem

_LARGEST = 1e100  # No mission's readings give a logarithm this large.


class Weighed(NamedTuple):
    """What a step's readings come to."""

    likelihoods: LogProbs | None
    """They are shaped like the local marginals, or None if the step has told nothing."""
    impossible: int = 0
    """How many readings fitted no hypothesis, other than those that the estimator will count."""


class WeigherState(Struct, frozen=True, omit_defaults=True):
    """What a weigher saves. Its arrays are little-endian doubles, and its names are stored."""

    tests: bytes
    bets: bytes = b""
    off_plan: list[int] = []


class Weigher(ABC):
    """Weighs one agent's readings, step after step. It knows subjects by their rows."""

    def __init__(self, mission: Mission, agent: int) -> None:
        self._agent = agent

    @abstractmethod
    def weigh(
        self,
        mission: Mission,
        inputs: StepInput,
        ignored: Collection[int] = (),
        of_claims: Ratios | None = None,
    ) -> Weighed:
        """Weigh a step's readings by the mission as it stands, except those of the `ignored` rows.

        `of_claims` is what the readings have said of the vehicles that make claims.
        """

    def receive(self, belief: LogProbs, verdict_on_sender: Verdict | None) -> None:  # noqa: B027
        """Take note of a peer's belief."""

    def on_neither_route(self, local_belief: LogProbs, actual_belief: LogProbs) -> list[int]:
        """Return the subjects that have been found to fit no hypothesis."""
        return []

    def forget(self, subject: int) -> None:  # noqa: B027
        """Drop all that has been seen of one subject."""

    def save(self) -> WeigherState | None:
        return None

    def restore(self, saved: WeigherState | None, local_marginals: LogProbs) -> None:  # noqa: B027
        """Carry on from a saved state. Raise ValueError if it is not one that `save` could give."""


class WordWeigher(Weigher):
    """A word needs no memory. A sensor that is down gives no word, so there are no dropouts."""

    def weigh(
        self,
        mission: Mission,
        inputs: StepInput,
        ignored: Collection[int] = (),
        of_claims: Ratios | None = None,
    ) -> Weighed:
        if inputs.position is None or inputs.readings is None:
            return Weighed(None)
        problem, agent = mission.problem, self._agent
        assert isinstance(problem, TabularProblem)
        if mission.is_exact(agent, inputs.is_from_model):
            return Weighed(
                problem.log_likelihoods(agent, inputs.step, inputs.position, inputs.readings)
            )
        weight = mission.limits(agent).log_weight
        return Weighed(
            problem.bounded_log_likelihoods(agent, inputs.position, inputs.readings, weight)
        )


class _RouteWeigher(Weigher):
    """Keeps the open test of each route. The first reading from outside makes them cautious."""

    def __init__(self, mission: Mission, agent: int, routes: int) -> None:
        super().__init__(mission, agent)
        self._limits = mission.limits(agent)
        self._shape = len(mission.ids), routes
        self._tests = OpenTests.start(self._shape)

    @property
    def _is_cautious(self) -> bool:
        return isinstance(self._tests, CautiousTests)

    def forget(self, subject: int) -> None:
        self._tests.forget(subject)

    def save(self) -> WeigherState:
        return WeigherState(_encode(self._tests.state))

    def restore(self, saved: WeigherState | None, local_marginals: LogProbs) -> None:
        if saved is None:
            return
        state = _decode(saved.tests, self._shape)
        if len(state) == OpenTests.ROWS:
            self._tests = OpenTests(state)
        elif len(state) == CautiousTests.ROWS and (state[3:] >= 0).all():
            self._tests = CautiousTests(state, self._limits)
        else:
            raise ValueError("these are not the numbers of an open test")

    def _score(self, mission: Mission, inputs: StepInput) -> RouteScores | None:
        """Score the readings, if there are any. They mean nothing without the agent's position."""
        if inputs.position is None or inputs.readings is None:
            return None
        if not (self._is_cautious or mission.is_exact(self._agent, inputs.is_from_model)):
            self._tests = CautiousTests.after(self._tests, self._limits)
        assert isinstance(mission.problem, RouteProblem)
        return mission.problem.score(self._agent, inputs.step, inputs.position, inputs.readings)


class OpenWeigher(_RouteWeigher):
    """Under open hypotheses, the likelihoods are those of all the readings so far."""

    def __init__(self, mission: Mission, agent: int) -> None:
        super().__init__(mission, agent, routes=1)

    def weigh(
        self,
        mission: Mission,
        inputs: StepInput,
        ignored: Collection[int] = (),
        of_claims: Ratios | None = None,
    ) -> Weighed:
        scores = self._score(mission, inputs)
        if scores is None and of_claims is None:
            return Weighed(None)
        ratios = of_claims or Ratios.neutral(self._shape)
        if scores is not None:
            if self._is_cautious:
                of_routes = OutsideScores(scores).against_each_route()
            else:
                of_routes = exact_ratios(scores)
            _ignore(scores.unscored, *of_routes)
            ratios = Ratios(ratios.elsewhere + of_routes.elsewhere, ratios.gone + of_routes.gone)
        _ignore(ignored, *ratios)
        self._tests.update(inputs.step, ratios)
        odds = self._tests.log_odds
        return Weighed(np.hstack([odds, np.zeros_like(odds)]), len(scores.beyond) if scores else 0)

    def restore(self, saved: WeigherState | None, local_marginals: LogProbs) -> None:
        super().restore(saved, local_marginals)
        if saved is None:  # Such a state has only the odds, which become the mean of the two R.
            odds = local_marginals[:, [COMPROMISED]] - local_marginals[:, [GOOD]]
            self._tests.state[0] = np.minimum(odds + math.log(2), _LARGEST)


class SuspectRouteWeigher(_RouteWeigher):
    """Under joint and factored hypotheses, a vehicle's two routes are weighed against each other.

    With readings from outside, a ratio of the two likelihoods cannot be both safe from dropouts and
    fair to clutter. So each route has odds against it of its own: the mean of its open test, and of
    bets that the vehicle will be seen on the other route. Its likelihood so far is 1 over those
    odds, and at most 1.

    A vehicle whose plan the open test rejects is not good. The beliefs are left to find that out
    while it may be on its suspect route, so that they alone decide in the paper's scenarios. The
    tests' third column tests the plan again, with the `LATE` route as what "elsewhere" means.
    """

    def __init__(self, mission: Mission, agent: int) -> None:
        super().__init__(mission, agent, routes=3)
        self._hypotheses = hypotheses = mission.hypotheses
        self._log_threshold = mission.problem.log_threshold
        rate = mission.spec.inference.false_verdict_rate
        self._log_odds_to_reject = -hypotheses.spare_log_threshold(self._log_threshold, rate)
        self._log_odds_to_reject += math.log(2)  # The plan has two tests.
        self._peers_send_beliefs = mission.message_shape == hypotheses.shape
        self._off_plan: set[int] = set()
        self._doubted_by_peers: set[int] = set()
        self._bets: LogProbs | None = None
        """The bets' winnings, their losses, and the log-likelihoods so far: 3 × subjects × 2."""

    def weigh(
        self,
        mission: Mission,
        inputs: StepInput,
        ignored: Collection[int] = (),
        of_claims: Ratios | None = None,
    ) -> Weighed:
        if (scores := self._score(mission, inputs)) is None:
            return Weighed(None)
        ignored = [*ignored, *scores.unscored]
        if self._is_cautious:
            weighed = self._weigh_cautiously(inputs.step, scores, ignored)
        else:
            ratios = exact_ratios(scores)
            on_plan, late = (np.maximum(scores.of_reading[:, n], IMPOSSIBLE) for n in (PLAN, LATE))
            ratios.elsewhere[:, LATE], ratios.gone[:, LATE] = late - on_plan, 0.0
            _ignore(ignored, *ratios, scores.of_reading)
            self._tests.update(inputs.step, ratios)
            weighed = Weighed(scores.of_reading[:, :LATE], len(scores.beyond))
        self._off_plan.update(self._tests.reaching(self._log_odds_to_reject, slice(PLAN, None)))
        return weighed

    def _weigh_cautiously(self, step: int, scores: RouteScores, ignored: list[int]) -> Weighed:
        if self._bets is None:
            self._bets = np.zeros((3, self._shape[0], 2))
        winnings, losses, so_far = self._bets
        outside = OutsideScores(scores)
        ratios = outside.against_each_route()
        for_other = outside.against(
            [SUSPECT, PLAN, PLAN],
            [PLAN, SUSPECT, LATE],
            has_dropouts=self._limits.dropout_steps > 0,
        )
        ratios.elsewhere[:, LATE], ratios.gone[:, LATE] = for_other[:, LATE], 0.0
        _ignore(ignored, *ratios, for_other, scores.of_reading)
        self._tests.update(step, ratios)
        winnings += bet(for_other[:, :LATE], outside.is_seen, losses, self._limits.log_weight)
        earlier = so_far.copy()
        so_far[:] = -np.maximum(log_mean(winnings, self._tests.log_odds[:, :LATE]), 0.0)
        fits_neither = int((scores.of_reading[:, :LATE] == ZERO).all(axis=1).sum())
        return Weighed(so_far - earlier, fits_neither + len(scores.beyond))

    def receive(self, belief: LogProbs, verdict_on_sender: Verdict | None) -> None:
        # A traitor speaks up for itself and its accomplices, so only a cleared peer is heeded.
        if self._off_plan and verdict_on_sender == Verdict.CLEARED and self._peers_send_beliefs:
            self._doubted_by_peers.update(j for j in self._off_plan if self._rules_out(belief, j))

    def on_neither_route(self, local_belief: LogProbs, actual_belief: LogProbs) -> list[int]:
        """Return those off their plans whose suspect routes the open test or a belief rules out."""
        if not self._off_plan:
            return []
        rejected = self._doubted_by_peers.union(
            self._tests.reaching(self._log_odds_to_reject, slice(PLAN))
        )
        return [
            j
            for j in sorted(self._off_plan)
            if j in rejected
            or self._rules_out(local_belief, j)
            or self._rules_out(actual_belief, j)
        ]

    def _rules_out(self, belief: LogProbs, subject: int) -> bool:
        """Return whether a belief rules out that the subject flies its suspect route."""
        indices = self._hypotheses.status_indices(subject, COMPROMISED)
        return bool(belief.take(indices).max() <= self._log_threshold)

    def forget(self, subject: int) -> None:
        super().forget(subject)
        self._off_plan.discard(subject)
        self._doubted_by_peers.discard(subject)
        if self._bets is not None:
            self._bets[:, subject] = 0.0

    def save(self) -> WeigherState:
        bets = b"" if self._bets is None else _encode(self._bets)
        return WeigherState(_encode(self._tests.state), bets, sorted(self._off_plan))

    def restore(self, saved: WeigherState | None, local_marginals: LogProbs) -> None:
        super().restore(saved, local_marginals)
        if saved is None:
            return
        if not all(0 <= row < len(local_marginals) for row in saved.off_plan):
            raise ValueError("it names a row that the team lacks")
        self._off_plan = set(saved.off_plan)
        if saved.bets:
            self._bets = bets = _decode(saved.bets, (self._shape[0], 2))
            if len(bets) != 3 or (bets == ZERO).any() or (bets[1] < 0).any():
                raise ValueError("these are not the numbers of bets")


def create_weigher(mission: Mission, agent: int) -> Weigher:
    """Return that agent's weigher, before any reading."""
    if mission.hypotheses.has_suspect_routes:
        return SuspectRouteWeigher(mission, agent)
    if mission.hypotheses.allows_any_route:
        return OpenWeigher(mission, agent)
    return WordWeigher(mission, agent)


def _ignore(rows: Collection[int], *logs: LogProbs) -> None:
    """Make those rows say nothing, in place."""
    if rows:
        for each in logs:
            each[list(rows)] = 0.0


def _encode(array: LogProbs) -> bytes:
    return array.astype("<f8").tobytes()


def _decode(data: bytes, shape: tuple[int, int]) -> LogProbs:
    """Return any number of arrays of that shape. Raise ValueError if the data is not such."""
    arrays = np.frombuffer(data, "<f8").reshape(-1, *shape).astype(np.float64)
    if not ((abs(arrays) <= _LARGEST) | (arrays == ZERO)).all():
        raise ValueError("a number is out of range")
    return arrays
