"""No good agent believes the truth less than the lowest that any good agent's readings have."""

from collections.abc import Iterator

import numpy as np

from agentd.inference.beliefs import Logs
from radio_emulator.recording.formats import Record
from radio_emulator.scenario import Scenario
from skyjury.faults.violation import Invariant, Violation

TOLERANCE = 1e-9


class Safety:
    """All in logarithms and for each test: a record's plain probabilities underflow to 0 ≥ 0."""

    def __init__(self, scenario: Scenario) -> None:
        mission, self._good = scenario.mission, scenario.good_agents
        self._truth = mission.problem.places(scenario.truth_at(scenario.steps))
        self.floor: Logs = np.zeros(len(self._truth))
        """The lowest local belief in the truth so far. A restart does not raise it."""

    def note_local_belief(self, belief: Logs) -> None:
        """Take a local belief that a good agent held in mid-step, and so never reported."""
        self.floor = np.minimum(self.floor, belief.ravel()[self._truth])

    def judge(self, records: list[Record]) -> Iterator[Violation]:
        """After each step, with full records."""
        good = [record for record in records if record.agent in self._good]
        for record in good:
            self.floor = np.minimum(self.floor, self._in_truth(record.log_local))
        for record in good:
            belief = self._in_truth(record.log_actual)
            for test in np.flatnonzero(~(belief >= self.floor - TOLERANCE)):  # NaN fails too
                yield Violation(
                    Invariant.SAFETY,
                    f"agent {record.agent}'s log belief in the truth is {belief[test]:.12g}, and "
                    f"no good agent's local belief has been below {self.floor[test]:.12g}",
                )

    def _in_truth(self, logs: object) -> Logs:
        assert isinstance(logs, list)
        return np.array([logs[place] for place in self._truth])
