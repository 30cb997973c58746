"""A run as it goes: where each good agent stands, shown on standard error."""

import statistics
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from agentd.inference.verdicts import Verdict
from agentd.runtime.terminal import echo
from radio_emulator.recording.formats import Glimpse, Record
from radio_emulator.scenario import Scenario
from skyjury.output.words import is_large

_PROGRESS_LINES = 10

Watch = Callable[[Record | Glimpse], None]


@contextmanager
def watching(scenario: Scenario) -> Iterator[Watch]:
    """Show records as a live table in a terminal, and elsewhere as lines."""
    board = Board(scenario)
    if sys.stderr and sys.stderr.isatty():
        from skyjury.output.live_table import LiveTable  # here, since rich is slow to import

        if (table := LiveTable(board)).is_possible:
            with table.shown():
                yield board.add
            return

    every, due = max(1, scenario.steps // _PROGRESS_LINES), 0

    def add(record: Record | Glimpse) -> None:
        nonlocal due
        board.add(record)
        if record.agent == scenario.mission.ids[-1] and record.step >= due:
            due = (record.step // every + 1) * every
            echo(board.as_line(), err=True)

    yield add


class Board:
    """Where each good agent stands. The live table's own thread reads it, so no size changes."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario, self.subjects = scenario, scenario.mission.subjects
        self.has_beliefs = scenario.inference.hypotheses != "open"
        self.is_large = is_large(scenario)
        self.step: int | None = None
        self.latest: dict[int, Record | Glimpse | None] = dict.fromkeys(scenario.good_agents)
        shown = () if self.is_large else self.subjects
        self.verdicts = {a: dict.fromkeys(shown, Verdict.UNDECIDED) for a in self.latest}
        self._upheld: dict[int, frozenset[int]] = dict.fromkeys(self.latest, frozenset())

    def add(self, record: Record | Glimpse) -> None:
        self.step, agent = record.step, record.agent
        if agent not in self.latest:
            return
        self.latest[agent] = record
        if record.verdicts:
            upheld = self.scenario.mission.hypotheses.wording.upheld
            new = {subject for subject, verdict in record.verdicts.items() if verdict == upheld}
            self._upheld[agent] = self._upheld[agent].difference(record.verdicts) | new
            if not self.is_large:
                self.verdicts[agent] |= record.verdicts

    def as_line(self) -> str:
        if self.is_large or not self.has_beliefs:
            return f"{self.progress()}  {self.overview()}"
        beliefs = (f"{r.agent}: {r.belief_in_truth:.3f}" for r in self.latest.values() if r)
        return f"{self.progress()}  belief in the truth  {'  '.join(beliefs)}"

    def progress(self) -> str:
        return "starting" if self.step is None else f"step {self.step}/{self.scenario.steps}"

    def overview(self) -> str:
        truth = self.scenario.truth_at(self.step or 0)
        right = sum(upheld == truth for upheld in self._upheld.values())
        deed = "confirm the truth" if self.scenario.problem else "accuse exactly the compromised"
        text = f"{right:,} of {len(self._upheld):,} good agents {deed}"
        beliefs = [r.belief_in_truth or 0.0 for r in self.latest.values() if r]
        if beliefs and self.has_beliefs:
            median = statistics.median(beliefs)
            text += f"; belief in the truth: lowest {min(beliefs):.3f}, median {median:.3f}"
        return text
