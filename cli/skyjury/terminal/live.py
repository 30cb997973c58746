"""The board in a terminal: a table of the team's beliefs as they move."""

import statistics
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console, Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from agentd.common.console import echo
from agentd.inference.verdicts import Verdict, VerdictTable
from radio_emulator.run.formats import LiveRecord, Record
from radio_emulator.scenario import Scenario
from skyjury.terminal.text import is_large, method_of, styled

# MERGED:
# A run as it goes: where each good agent stands, shown on standard error.

_PROGRESS_LINES = 10

Watch = Callable[[Record | LiveRecord], None]


@contextmanager
def watching(scenario: Scenario) -> Iterator[Watch]:
    """Show records as a live table in a terminal, and elsewhere as lines."""
    board = Board(scenario)
    if sys.stderr and sys.stderr.isatty() and (table := LiveTable(board)).is_possible:
        with table.shown():
            yield board.add
        return

    every, due = max(1, scenario.spec.steps // _PROGRESS_LINES), 0

    def add(record: Record | LiveRecord) -> None:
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
        self.has_beliefs = scenario.spec.inference.hypotheses != "open"
        self.is_large = is_large(scenario.mission)
        self.step: int | None = None
        self.latest: dict[int, Record | LiveRecord | None] = dict.fromkeys(scenario.good_agents)
        self.verdicts = VerdictTable(self.latest, self.subjects, scenario.mission.hypotheses.labels)

    def add(self, record: Record | LiveRecord) -> None:
        self.step, agent = record.step, record.agent
        if agent not in self.latest:
            return
        self.latest[agent] = record
        if record.verdicts:
            self.verdicts.apply(agent, record.verdicts)

    def as_line(self) -> str:
        if self.is_large or not self.has_beliefs:
            return f"{self.progress()}  {self.overview()}"
        beliefs = (f"{r.agent}: {r.belief_in_truth:.3f}" for r in self.latest.values() if r)
        return f"{self.progress()}  belief in the truth  {'  '.join(beliefs)}"

    def progress(self) -> str:
        return "starting" if self.step is None else f"step {self.step}/{self.scenario.spec.steps}"

    def overview(self) -> str:
        truth = self.scenario.truth_at(self.step or 0)
        positive = self.scenario.mission.hypotheses.labels.positive
        right = sum(set(self.verdicts.subjects(agent, positive)) == truth for agent in self.latest)
        deed = (
            "confirm the truth" if self.scenario.spec.problem else "accuse exactly the compromised"
        )
        text = f"{right:,} of {len(self.latest):,} good agents {deed}"
        beliefs = [r.belief_in_truth or 0.0 for r in self.latest.values() if r]
        if beliefs and self.has_beliefs:
            median = statistics.median(beliefs)
            text += f"; belief in the truth: lowest {min(beliefs):.3f}, median {median:.3f}"
        return text


# MERGED:
# The board in a terminal: a table of the team's beliefs as they move.


_BAR_WIDTH = 20
_LONGEST_HEADING = 12
_MARKS = {
    Verdict.ACCUSED: Text("BAD", "bold white on red"),
    Verdict.CLEARED: Text("ok", "green"),
    Verdict.CONFIRMED: Text("YES", "bold white on blue"),
    Verdict.RULED_OUT: Text("no", "dim"),
}


class LiveTable:
    def __init__(self, board: "Board") -> None:
        self._board, self._scenario = board, board.scenario
        self._console = Console(stderr=True, highlight=False)

    @property
    def is_possible(self) -> bool:
        """A dumb terminal cannot redraw."""
        return self._console.is_interactive

    def shown(self) -> Live:
        return Live(self, console=self._console, refresh_per_second=10)

    def __rich__(self) -> Group:
        method = method_of(self._scenario.spec)
        method += (
            f", f = {self._scenario.spec.inference.f}" if self._scenario.spec.is_resilient else ""
        )
        title = Text.assemble(styled(self._scenario.name, "bold"), styled(f"  {method}  "))
        title.append(self._board.progress())
        if self._board.step is None:
            return Group(title)
        if self._board.is_large:
            return Group(title, Text(self._board.overview()))
        return Group(title, self._table(), Text(self._legend(), "dim"))

    def _legend(self) -> str:
        if self._scenario.spec.problem:
            return "Under each hypothesis: the percent chance that it is true, or the verdict."
        if self._board.has_beliefs:
            return "Under each id: the percent chance that it is compromised, or the verdict."
        return (
            "Under each id: the evidence that it has left its plan, from 0 to 100, or the verdict."
        )

    def _table(self) -> Table:
        table, problem = Table(box=None, padding=(0, 1, 0, 0)), self._scenario.spec.problem
        table.add_column("agent", justify="right")
        table.add_column("belief in the truth" if self._board.has_beliefs else "", no_wrap=True)
        for subject in self._board.subjects:
            heading = problem.hypotheses[subject] if problem else str(subject)
            table.add_column(styled(heading[:_LONGEST_HEADING]), justify="right", min_width=3)
        bar_width = _BAR_WIDTH if len(self._board.subjects) <= 10 else _BAR_WIDTH // 2
        for record in filter(None, self._board.latest.values()):
            cells = map(_cell, self._board.verdicts.of(record.agent), record.suspicion)
            belief = record.belief_in_truth
            table.add_row(
                str(record.agent), Text() if belief is None else _bar(belief, bar_width), *cells
            )
        return table


def _cell(verdict: Verdict, suspicion: float) -> Text:
    return _MARKS.get(verdict) or Text(
        f"{suspicion * 100:.0f}", "yellow" if suspicion > 0.6 else ""
    )


def _bar(belief: float, width: int) -> Text:
    filled = round(belief * width)
    return Text.assemble(("█" * filled, "cyan"), ("·" * (width - filled), "dim"), f" {belief:.3f}")
