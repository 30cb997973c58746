"""How well the good agents did, judged step by step in constant memory."""

from msgspec import Struct

from agentd.inference.verdicts import Verdict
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


class Score:
    def __init__(self, scenario: Scenario | Flight) -> None:
        self._scenario, self._wording = scenario, scenario.mission.hypotheses.wording
        unknown = None if scenario.inference.hypotheses == "open" else 0.0
        self.beliefs: dict[int, float | None] = dict.fromkeys(scenario.good_agents, unknown)
        self._held: dict[int, dict[Verdict, set[int]]] = {
            agent: {self._wording.upheld: set(), self._wording.dismissed: set()}
            for agent in self.beliefs
        }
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
                    self._take_verdicts(record)
                    changed.append(record.agent)
        truth = self._scenario.truth_at(step)
        for agent in changed if truth == self._truth else self._held:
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

    def _take_verdicts(self, record: Record) -> None:
        for verdict, subjects in self._held[record.agent].items():
            subjects.difference_update(record.verdicts)
            subjects.update(j for j, new in record.verdicts.items() if new == verdict)

    def _judge(self, agent: int, truth: set[int]) -> None:
        held, wording = self._held[agent], self._wording
        upheld, dismissed = held[wording.upheld], held[wording.dismissed]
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
