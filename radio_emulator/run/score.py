"""What to measure a team's beliefs against: each agent alone, and all readings pooled."""

import math

from msgspec import Struct

from agentd.inference.beliefs import bayes
from agentd.inference.hypotheses import COMPROMISED, GOOD
from agentd.inference.verdicts import Verdict, VerdictLabels
from agentd.mission.plugins import has_its_sensor
from radio_emulator.run.formats import Flight, Record
from radio_emulator.scenario import Scenario

# MERGED:
# How well the good agents did, judged step by step in constant memory.

SETTLED_BELIEF = 0.99


class ScoreState(Struct):
    """All of a score that the verdicts which stand do not tell."""

    beliefs: dict[int, float | None]
    false_verdicts: set[tuple[int, int]]
    settled_step: int | None
    verdict_step: int | None


class VerdictSet:
    """The subjects that one agent upholds, and those that it dismisses."""

    def __init__(self, wording: VerdictLabels) -> None:
        self._wording = wording
        self.upheld: set[int] = set()
        self.dismissed: set[int] = set()

    def take(self, changes: dict[int, Verdict]) -> None:
        upheld, dismissed, _ = self._wording
        for verdict, subjects in (upheld, self.upheld), (dismissed, self.dismissed):
            subjects.difference_update(changes)
            subjects.update(subject for subject, new in changes.items() if new == verdict)


class Score:
    def __init__(self, scenario: Scenario | Flight) -> None:
        self._scenario, wording = scenario, scenario.mission.hypotheses.wording
        unknown = None if scenario.inference.hypotheses == "open" else 0.0
        self.beliefs: dict[int, float | None] = dict.fromkeys(scenario.good_agents, unknown)
        self._stances = {agent: VerdictSet(wording) for agent in self.beliefs}
        self._truth: set[int] | None = None
        self._mistaken: set[int] = set()  # the agents that do not uphold exactly the truth
        self.false_verdicts: set[tuple[int, int]] = set()
        self.settled_step: int | None = None
        self.verdict_step: int | None = None

    def add(self, step: int, records: list[Record]) -> None:
        """Take a whole step. An agent that has no record in it stands as it last did."""
        changed = []
        for record in records:
            if record.agent in self.beliefs:
                self.beliefs[record.agent] = record.belief_in_truth
                if record.verdicts:
                    self._stances[record.agent].take(record.verdicts)
                    changed.append(record.agent)
        truth = self._scenario.truth_at(step)
        for agent in changed if truth == self._truth else self._stances:
            self._judge(agent, truth)
        self._truth = truth
        if self.beliefs:  # with no good agent, nothing settles
            settled = all((belief or 0.0) >= SETTLED_BELIEF for belief in self.beliefs.values())
            self.settled_step = streak(self.settled_step, settled, step)
            self.verdict_step = streak(self.verdict_step, not self._mistaken, step)

    def marks(self) -> ScoreState:
        return ScoreState(self.beliefs, self.false_verdicts, self.settled_step, self.verdict_step)

    def restore(self, marks: ScoreState) -> None:
        self.beliefs, self.false_verdicts = marks.beliefs, marks.false_verdicts
        self.settled_step, self.verdict_step = marks.settled_step, marks.verdict_step

    def _judge(self, agent: int, truth: set[int]) -> None:
        upheld, dismissed = self._stances[agent].upheld, self._stances[agent].dismissed
        self.false_verdicts.update((agent, j) for j in (upheld - truth) | (dismissed & truth))
        if upheld == truth:
            self._mistaken.discard(agent)
        else:
            self._mistaken.add(agent)


def streak(since: int | None, holds: bool, step: int) -> int | None:
    """The first step of the streak that reaches this one."""
    if not holds:
        return None
    return step if since is None else since


# MERGED:
# What to measure a team's beliefs against: each agent alone, and all readings pooled.


class ReferenceBeliefs:
    """It needs only what every whole trace has."""

    def __init__(self, scenario: Scenario | Flight, *, has_every_reading: bool = True) -> None:
        self._scenario, self._statuses = scenario, scenario.mission.prior_statuses
        self._local_beliefs = dict.fromkeys(scenario.good_agents, 0.0)
        self.can_pool = (
            has_every_reading
            and scenario.inference.hypotheses != "open"
            and has_its_sensor(scenario)
        )
        self.pooled_belief = 0.0 if self.can_pool else math.nan
        """In the truth, given every good agent's readings. No rule can know more."""
        self.pooled_settled_step: int | None = None
        self.local_settled_step: int | None = None

    def add(self, records: list[Record]) -> None:
        """Take a whole step."""
        step = records[0].step
        for record in records:
            if record.agent in self._local_beliefs and record.local_belief_in_truth is not None:
                self._local_beliefs[record.agent] = record.local_belief_in_truth
                self._pool(record)
        if self.can_pool:
            truth = self._truth_in_factors(step)
            self.pooled_belief = math.exp(self._statuses[range(len(truth)), truth].sum())
        lowest = min(self._local_beliefs.values(), default=0.0)
        pooled, local = self.pooled_belief >= SETTLED_BELIEF, lowest >= SETTLED_BELIEF
        self.pooled_settled_step = streak(self.pooled_settled_step, pooled, step)
        self.local_settled_step = streak(self.local_settled_step, local, step)

    def _truth_in_factors(self, step: int) -> list[int]:
        scenario, truth = self._scenario, self._scenario.truth_at(step)
        if scenario.problem:
            return list(truth)
        return [COMPROMISED if agent in truth else GOOD for agent in scenario.mission.ids]

    def _pool(self, record: Record) -> None:
        if self.can_pool and record.step and record.position and record.observation is not None:
            likelihoods = self._scenario.mission.log_likelihoods(
                record.agent, record.step, record.position, record.observation
            )
            self._statuses, _ = bayes(self._statuses, likelihoods)
