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
        self.false_verdicts: set[tuple[int, int]] = set()
        self.settled_step: int | None = None
        self.verdict_step: int | None = None

    def add(self, step: int, records: list[Record]) -> None:
        """Take a whole step. An agent that has no record in it stands as it last did."""
        for record in records:
            if record.agent in self.beliefs:
                self._take(record)
        truth, (upheld, dismissed, _) = self._scenario.truth_at(step), self._wording
        for agent, held in self._held.items():
            wrong = (held[upheld] - truth) | (held[dismissed] & truth)
            self.false_verdicts |= {(agent, subject) for subject in wrong}
        settled = all((belief or 0.0) >= SETTLED_BELIEF for belief in self.beliefs.values())
        right = all(held[upheld] == truth for held in self._held.values())
        if self.beliefs:  # with no good agent, nothing settles
            self.settled_step = streak(self.settled_step, settled, step)
            self.verdict_step = streak(self.verdict_step, right, step)

    def marks(self) -> Marks:
        return Marks(self.beliefs, self.false_verdicts, self.settled_step, self.verdict_step)

    def restore(self, marks: Marks) -> None:
        self.beliefs, self.false_verdicts = marks.beliefs, marks.false_verdicts
        self.settled_step, self.verdict_step = marks.settled_step, marks.verdict_step

    def subjects(self, agent: int, verdict: Verdict) -> set[int]:
        return self._held[agent].get(verdict, set())

    def _take(self, record: Record) -> None:
        self.beliefs[record.agent] = record.belief_in_truth
        for verdict, subjects in self._held[record.agent].items():
            subjects.difference_update(record.verdicts)
            subjects.update(j for j, new in record.verdicts.items() if new == verdict)


def streak(since: int | None, holds: bool, step: int) -> int | None:
    """The first step of the streak that reaches this one."""
    if not holds:
        return None
    return step if since is None else since
