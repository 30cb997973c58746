"""How well the good agents did, judged step by step in constant memory."""

from agentd.inference.verdicts import Verdict
from radio_emulator.recording.flight import Flight
from radio_emulator.recording.formats import Record
from radio_emulator.scenario import Scenario

SETTLED_BELIEF = 0.99


class Score:
    def __init__(self, scenario: Scenario | Flight) -> None:
        self._scenario = scenario
        self.beliefs = dict.fromkeys(scenario.good_agents, 0.0)
        self._verdicts: dict[int, dict[int, Verdict]] = {agent: {} for agent in self.beliefs}
        self.false_verdicts: set[tuple[int, int]] = set()
        self.settled_step: int | None = None
        self.verdict_step: int | None = None

    def add(self, step: int, records: list[Record]) -> None:
        """Take a whole step. An agent that has no record in it stands as it last did."""
        for record in records:
            if record.agent in self.beliefs and record.belief_in_truth is not None:
                self.beliefs[record.agent] = record.belief_in_truth
                self._verdicts[record.agent] |= record.verdicts
        compromised = self._scenario.compromised_at(step)
        for agent in self.beliefs:
            wrong = self.subjects(agent, Verdict.ACCUSED) - compromised
            wrong |= self.subjects(agent, Verdict.CLEARED) & compromised
            self.false_verdicts |= {(agent, subject) for subject in wrong}
        settled = all(belief >= SETTLED_BELIEF for belief in self.beliefs.values())
        right = all(self.subjects(agent, Verdict.ACCUSED) == compromised for agent in self.beliefs)
        if self.beliefs:  # with no good agent, nothing settles
            self.settled_step = streak(self.settled_step, settled, step)
            self.verdict_step = streak(self.verdict_step, right, step)

    def subjects(self, agent: int, verdict: Verdict) -> set[int]:
        return {subject for subject, held in self._verdicts[agent].items() if held == verdict}


def streak(since: int | None, holds: bool, step: int) -> int | None:
    """The first step of the streak that reaches this one."""
    if not holds:
        return None
    return step if since is None else since
