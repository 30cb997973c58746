"""Once the faults stop, the witness rule passes on all that f + 1 good contacts knew a lap ago."""

from collections import deque
from collections.abc import Iterator

import numpy as np

from agentd.inference.beliefs import Logs
from radio_emulator.recording.formats import Record
from radio_emulator.scenario import Scenario
from skyjury.faults.convergence import ROUNDING, period_of
from skyjury.faults.violation import Invariant, Violation

_LOWEST_COMPACT = -65504.0


class Relay:
    def __init__(self, scenario: Scenario) -> None:
        good, self._f = set(scenario.good_agents), scenario.inference.f
        contacts = {agent: scenario.mission.contacts_of(agent) & good for agent in good}
        self._witnesses = {
            agent: peers for agent, peers in contacts.items() if len(peers) > self._f
        }
        self._past: deque[dict[int, Logs]] = deque(maxlen=period_of(scenario) + 1)

    def judge(self, records: list[Record]) -> Iterator[Violation]:
        """After each step of the calm, with full records."""
        self._past.append({record.agent: np.array(record.log_evidence) for record in records})
        if len(self._past) < (self._past.maxlen or 0):
            return
        then, now = self._past[0], self._past[-1]
        for agent, peers in self._witnesses.items():
            vouched = np.sort([then[peer] for peer in peers], axis=0)[self._f]
            most = ROUNDING * vouched.clip(min=_LOWEST_COMPACT) + 1e-6
            if not (now[agent] <= most).all():  # NaN fails too
                lack = (
                    f"agent {agent} lacks evidence that {self._f + 1} good contacts had a lap ago"
                )
                yield Violation(Invariant.RELAY, lack)
