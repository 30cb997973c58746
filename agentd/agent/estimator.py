"""One agent's inference: its beliefs, its verdicts, and what those rest on. Nothing of the wire."""

from collections.abc import Iterator, Mapping

import numpy as np

from agentd.agent.report import Grounds
from agentd.inference.algorithms import BASELINES, Adht, Algorithm, Consensus, Sdht, Update, Witness
from agentd.inference.beliefs import LogProbs, drop_impossible
from agentd.inference.rules import PluginRuleAdapter
from agentd.inference.verdicts import Support, Verdict, decide, support_for
from agentd.mission.model import Mission
from agentd.mission.plugins import make_rule

_NO_DECISION = -1  # It differs from any, so the next verdict is stated, with new grounds.


class Estimator:
    def __init__(
        self,
        mission: Mission,
        agent: int,
        factors: LogProbs | None = None,
        actual_belief: LogProbs | None = None,
        evidence: LogProbs | None = None,
    ) -> None:
        """From the prior, or from beliefs that were stored."""
        self._mission, self._hypotheses, self._agent = mission, mission.hypotheses, agent
        self.factors = mission.problem.prior(agent) if factors is None else factors
        self.local_belief = self._hypotheses.belief_from(self.factors)
        self.actual_belief = self.local_belief if actual_belief is None else actual_belief
        self.evidence: LogProbs | None = None
        """Under the witness rule alone."""
        self.own_rule: PluginRuleAdapter | None = None
        self._algorithm = self._make_algorithm(agent, evidence)

        self.verdicts = dict.fromkeys(mission.subjects, Verdict.UNDECIDED)
        self.grounds: dict[int, Grounds] = {}
        self.excused: set[int] = set()
        self.advice: Mapping[int, LogProbs | None] = {}
        """From the last update that used peers, by their places."""
        self._undecided = self._hypotheses.wording.index(Verdict.UNDECIDED)
        self._decisions = np.full(len(self.verdicts), self._undecided)

    @property
    def testimony(self) -> LogProbs:
        """What a good agent tells its peers."""
        return self.actual_belief if self.evidence is None else self.evidence

    def recall(self, verdicts: Mapping[int, Verdict], grounds: dict[int, Grounds]) -> None:
        self.verdicts |= verdicts
        self.grounds = grounds
        self._decisions[:] = [self._hypotheses.wording.index(v) for v in self.verdicts.values()]

    def forget(self, subject: int) -> None:
        """Drop all that has been seen or heard of one agent, and keep what is known of the rest.

        No belief in the truth is lowered below the local one, so the safety bound still holds.
        """
        hypotheses, row = self._hypotheses, self._mission.index[subject]
        self.factors = self.factors.copy()
        self.factors[row] = self._mission.problem.prior(self._agent)[row]
        self.local_belief = hypotheses.belief_from(self.factors)
        kept = np.minimum(hypotheses.without_evidence_on(row, self.testimony), self.local_belief)
        self.actual_belief, _ = hypotheses.normalised(kept, fallback=self.local_belief)
        self.evidence = None if self.evidence is None else kept
        self._decisions[row] = _NO_DECISION
        self.empty_inbox()

    def empty_inbox(self) -> None:
        """Drop what peers have said and no update has used. A user's own rule starts again too."""
        self._algorithm, self.advice = self._make_algorithm(self._agent, self.evidence), {}

    def hear(self, sender: int, belief: LogProbs) -> None:
        self._algorithm.hear(self._mission.index[sender], belief)

    def observe(self, likelihoods: LogProbs, step: int) -> int:
        """Gives how many of the readings were impossible, and so ignored."""
        hypotheses = self._hypotheses
        if isinstance(self._algorithm, Consensus):  # the rest need only the local belief
            self._algorithm.observe(
                hypotheses.belief_from(drop_impossible(self.factors, likelihoods))
            )
        self.factors, impossible_readings = hypotheses.learn(self.factors, likelihoods, step)
        self.local_belief = hypotheses.belief_from(self.factors)
        return impossible_readings

    def update(self) -> Update:
        update = self._algorithm.update(self.local_belief)
        self.actual_belief, self.evidence = update.actual_belief, update.evidence
        self.advice = update.advice or self.advice
        return update

    def statuses_in(self, belief: LogProbs) -> LogProbs:
        return self._hypotheses.statuses_to_judge(belief, self._mission.problem.log_threshold)

    def judge(self, statuses: LogProbs, step: int) -> dict[int, Verdict]:
        """By the actual belief's statuses. Gives the verdicts that have changed."""
        decisions = decide(statuses, self._mission.problem.log_threshold)
        for agent in self.excused:
            decisions[self._mission.index[agent]] = self._undecided
        rows, self._decisions = (decisions != self._decisions).nonzero()[0].tolist(), decisions
        changed = {}
        for row in rows:
            subject = self._mission.subjects[row]
            changed[subject] = self.verdicts[subject] = self._hypotheses.wording[decisions[row]]
            self.grounds.pop(subject, None)
        if reached := [row for row in rows if decisions[row] != self._undecided]:
            for row, (own_readings, peers) in zip(reached, self._support(reached), strict=True):
                ids = [self._mission.ids[peer] for peer in peers]
                self.grounds[self._mission.subjects[row]] = Grounds(step, own_readings, ids)
        return changed

    def _support(self, rows: list[int]) -> Iterator[Support]:
        """For the verdicts on the subjects in those rows."""
        local_statuses = self.statuses_in(self.local_belief).take(rows, axis=0)
        alone = decide(local_statuses, self._mission.problem.log_threshold).tolist()
        advice = {k: None if b is None else self.statuses_in(b) for k, b in self.advice.items()}
        for row, status_alone in zip(rows, alone, strict=True):
            status = self._decisions.item(row)
            is_sure_alone = status_alone == status
            if isinstance(self._algorithm, Witness):
                denied = self._hypotheses.places_of(row, 1 - status)
                yield self._algorithm.support_against(denied, is_sure_alone=is_sure_alone)
            else:
                yield support_for(row, status, advice, is_sure_alone=is_sure_alone)

    def _make_algorithm(self, agent: int, evidence: LogProbs | None) -> Algorithm:
        mission, inference = self._mission, self._mission.spec.inference
        if inference.algorithm in BASELINES:
            return BASELINES[inference.algorithm](self.actual_belief)
        if inference.algorithm == "witness":
            self.evidence = self.actual_belief if evidence is None else evidence
            return Witness(self.evidence, inference.f, self._hypotheses)
        rule = make_rule(inference, agent, mission.ids)
        if isinstance(rule, PluginRuleAdapter):
            self.own_rule = rule
        algorithm = Sdht if inference.algorithm == "sdht" else Adht
        return algorithm(mission.index[agent], self.actual_belief, mission.source_sets, rule)
