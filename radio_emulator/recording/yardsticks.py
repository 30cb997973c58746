"""What to measure a team's beliefs against: each agent alone, and all readings pooled."""

import math

from agentd.inference.beliefs import bayes
from agentd.inference.hypotheses import COMPROMISED, GOOD
from agentd.mission.plugins import has_its_sensor
from radio_emulator.recording.flight import Flight
from radio_emulator.recording.formats import Record
from radio_emulator.recording.score import SETTLED_BELIEF, streak
from radio_emulator.scenario import Scenario


class Yardsticks:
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
