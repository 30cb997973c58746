"""One agent's inference, from log-likelihoods and peers' beliefs to beliefs and verdicts.

The estimator keeps the local belief, which rests on the agent's own readings alone. Its algorithm
combines that with what peers send, to give the actual belief. A verdict follows from the actual
belief's marginals. A step goes like this:

    estimator.receive(sender, belief)        # once for each message
    estimator.observe(likelihoods)           # if the sensor has reported
    estimator.update()
    decisions = estimator.judge()
    send(estimator.outgoing_belief)
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from agentd.inference.base import AgentModel, Algorithm, AlgorithmState, UpdateCounts, VerdictBasis
from agentd.inference.beliefs import LogProbs
from agentd.inference.verdicts import POSITIVE_CODE, UNDECIDED_CODE, Verdict, verdict_codes

# It differs from every verdict's code, so the next verdict is stated again with new grounds.
_FORGOTTEN_CODE = -1


class EstimatorState(NamedTuple):
    """What an estimator carries on from after a crash."""

    local_marginals: LogProbs
    algorithm: AlgorithmState
    verdicts: Sequence[Verdict]
    """The verdict on each subject."""
    excused: Collection[int]


class Decision(NamedTuple):
    """A change in the verdict on one subject."""

    subject: int
    verdict: Verdict
    basis: VerdictBasis | None
    """The basis is None if the verdict has gone back to undecided."""


class Estimator:
    """An estimator holds one agent's beliefs and verdicts. Agents and subjects are indices."""

    def __init__(
        self, algorithm: type[Algorithm], model: AgentModel, saved: EstimatorState | None = None
    ) -> None:
        """Start from the prior, or from a saved state."""
        self._model = model
        self._hypotheses = hypotheses = model.hypotheses
        self.local_marginals = saved.local_marginals if saved else model.prior.copy()
        """The independent factors of the local belief, one to a row."""
        self.local_belief = hypotheses.belief_from(self.local_marginals)
        start = saved.algorithm if saved else AlgorithmState(self.local_belief)
        self.algorithm = algorithm(model, start)
        self.marginals = self._marginals_of(self.actual_belief)
        """The actual belief's marginals when it was last judged: subjects × 2."""
        self.excused = set(saved.excused if saved else ())
        """The subjects that stay undecided. Readings of them are ignored."""
        self._codes = np.full(hypotheses.subject_count, UNDECIDED_CODE)
        if saved:
            self._codes[:] = [verdict.code for verdict in saved.verdicts]

    @property
    def actual_belief(self) -> LogProbs:
        return self.algorithm.actual_belief

    @property
    def outgoing_belief(self) -> LogProbs:
        return self.algorithm.outgoing_belief

    def receive(self, sender: int, belief: LogProbs) -> None:
        self.algorithm.receive(sender, belief)

    def observe(self, likelihoods: LogProbs) -> int:
        """Update the local belief, and return how many readings were impossible and so ignored.

        The log-likelihoods have the shape of the local marginals.
        """
        if self.excused:
            likelihoods = likelihoods.copy()
            likelihoods[list(self.excused)] = 0.0
        hypotheses = self._hypotheses
        self.algorithm.observe(self.local_marginals, likelihoods)
        self.local_marginals, impossible = hypotheses.learn(self.local_marginals, likelihoods)
        self.local_belief = hypotheses.belief_from(self.local_marginals)
        return impossible

    def observe_evidence(self, evidence: LogProbs) -> None:
        """Bound the local belief, until the next `observe`, by a test that keeps its own state."""
        self.local_belief = np.minimum(self.local_belief, evidence)

    def update(self) -> UpdateCounts:
        """Update the actual belief from the local one and the messages received."""
        return self.algorithm.update(self.local_belief)

    def affirmed_by(self, belief: LogProbs) -> list[int]:
        """Return the subjects to which that belief would give the positive verdict."""
        codes = verdict_codes(self._marginals_of(belief), self._model.log_threshold)
        subjects: list[int] = (codes == POSITIVE_CODE).nonzero()[0].tolist()
        return subjects

    def judge(
        self, withheld: Collection[int] = (), *, accuses_alone: bool = False
    ) -> list[Decision]:
        """Judge by the actual belief, and return the verdicts that have changed.

        The `withheld` subjects stay undecided, as the excused do. If the agent `accuses_alone`, the
        local belief gives the verdict wherever the actual belief would accuse.
        """
        self.marginals = self._marginals_of(self.algorithm.actual_belief)
        codes = verdict_codes(self.marginals, self._model.log_threshold)
        if accuses_alone:
            alone = verdict_codes(self._marginals_of(self.local_belief), self._model.log_threshold)
            codes = np.where(codes == POSITIVE_CODE, alone, codes)
        for subject in (*self.excused, *withheld):
            codes[subject] = UNDECIDED_CODE
        changed = (codes != self._codes).nonzero()[0]
        self._codes = codes
        if not len(changed):
            return []
        new_codes = dict(zip(changed.tolist(), codes.take(changed).tolist(), strict=True))
        bases = self._explain({j: code for j, code in new_codes.items() if code != UNDECIDED_CODE})
        labels = self._hypotheses.labels
        return [Decision(j, labels[code], bases.get(j)) for j, code in new_codes.items()]

    def forget(self, subject: int) -> None:
        """Drop all that has been seen or received of one agent, and keep the rest."""
        self.local_marginals = self.local_marginals.copy()
        self.local_marginals[subject] = self._model.prior[subject]
        self.local_belief = self._hypotheses.belief_from(self.local_marginals)
        self._codes[subject] = _FORGOTTEN_CODE
        self._restart(self.algorithm.state_without(subject, self.local_belief))

    def empty_inbox(self) -> None:
        """Drop the messages that no update has used. The algorithm's own state starts again too."""
        evidence = self.outgoing_belief if self.algorithm.sends_evidence else None
        self._restart(AlgorithmState(self.actual_belief, evidence))

    def _restart(self, state: AlgorithmState) -> None:
        self.algorithm = type(self.algorithm)(self._model, state)

    def _marginals_of(self, belief: LogProbs) -> LogProbs:
        return self._hypotheses.marginals_to_judge(belief, self._model.log_threshold)

    def _explain(self, codes: dict[int, int]) -> dict[int, VerdictBasis]:
        """Return the basis of each of these verdicts, by subject."""
        if not codes:
            return {}
        local_marginals = self._marginals_of(self.local_belief).take(list(codes), axis=0)
        local_codes = verdict_codes(local_marginals, self._model.log_threshold).tolist()
        verdicts = [
            (subject, code, code == local_code)
            for (subject, code), local_code in zip(codes.items(), local_codes, strict=True)
        ]
        return dict(zip(codes, self.algorithm.explain(verdicts), strict=True))
