"""How well the good agents did, judged step by step in constant memory."""

from msgspec import Struct

from agentd.inference.verdicts import Verdict, Wording
from radio_emulator.recording.flight import Flight
from radio_emulator.recording.formats import Record
from radio_emulator.scenario import Scenario

SETTLED_BELIEF = 0.99


class Marks(Struct):
    """All of a score that the verdicts which stand do not tell."""

    beliefs: dict[int, float | None]
    false_verdicts: set[tuple[int, int]]
    settled_step: int | None
    verdict_step: int | None


class Stance:
    """The subjects that one agent upholds, and those that it dismisses."""

    def __init__(self, wording: Wording) -> None:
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
        self._stances = {agent: Stance(wording) for agent in self.beliefs}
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

    def marks(self) -> Marks:
        return Marks(self.beliefs, self.false_verdicts, self.settled_step, self.verdict_step)

    def restore(self, marks: Marks) -> None:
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
