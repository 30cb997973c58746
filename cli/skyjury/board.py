"""A run in the terminal: the team's beliefs as they move."""

import statistics
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console, Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from agentd.inference.verdicts import Verdict
from radio_emulator.recording.formats import Record
from radio_emulator.scenario import Scenario
from skyjury.display import MOST_SHOWN, method_of, printable

_BAR_WIDTH = 20
_PROGRESS_LINES = 10
_LONGEST_HEADING = 12
_MARKS = {
    Verdict.ACCUSED: Text("BAD", "bold white on red"),
    Verdict.CLEARED: Text("ok", "green"),
    Verdict.CONFIRMED: Text("YES", "bold white on blue"),
    Verdict.RULED_OUT: Text("no", "dim"),
}


@contextmanager
def watching(scenario: Scenario) -> Iterator[Callable[[Record], None]]:
    """Show records on standard error: as a live table in a terminal, and elsewhere as lines."""
    console, board = Console(stderr=True, highlight=False), Board(scenario)
    if console.is_interactive:
        with Live(board, console=console, refresh_per_second=10):
            yield board.add
        return

    every = max(1, scenario.steps // _PROGRESS_LINES)

    def add(record: Record) -> None:
        board.add(record)
        if record.agent == scenario.mission.ids[-1] and record.step % every == 0:
            console.out(board.as_line())

    yield add


class Board:
    """Where each good agent stands. The live table's own thread reads it, so no size changes."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario, self._subjects = scenario, scenario.mission.subjects
        self._has_beliefs = scenario.inference.hypotheses != "open"
        self._is_large = max(len(scenario.agents), len(self._subjects)) > MOST_SHOWN
        self._step: int | None = None
        self._latest: dict[int, Record | None] = dict.fromkeys(scenario.good_agents)
        shown = () if self._is_large else self._subjects
        self._verdicts = {a: dict.fromkeys(shown, Verdict.UNDECIDED) for a in self._latest}
        self._upheld: dict[int, frozenset[int]] = dict.fromkeys(self._latest, frozenset())

    def add(self, record: Record) -> None:
        self._step, agent = record.step, record.agent
        if agent in self._latest:
            self._latest[agent], upheld = record, self._scenario.mission.hypotheses.wording.upheld
            new = {subject for subject, verdict in record.verdicts.items() if verdict == upheld}
            self._upheld[agent] = self._upheld[agent].difference(record.verdicts) | new
            if not self._is_large:
                self._verdicts[agent] |= record.verdicts

    def as_line(self) -> str:
        if self._is_large or not self._has_beliefs:
            return f"{self._progress()}  {self._overview()}"
        beliefs = (f"{r.agent}: {r.belief_in_truth:.3f}" for r in self._latest.values() if r)
        return f"{self._progress()}  belief in the truth  {'  '.join(beliefs)}"

    def __rich__(self) -> Group:
        method = method_of(self._scenario)
        method += f", f = {self._scenario.inference.f}" if self._scenario.is_resilient else ""
        title = Text.assemble((printable(self._scenario.name), "bold"), f"  {method}  ")
        title.append(self._progress())
        if self._step is None:
            return Group(title)
        if self._is_large:
            return Group(title, Text(self._overview()))
        return Group(title, self._table(), Text(self._legend(), "dim"))

    def _progress(self) -> str:
        return "starting" if self._step is None else f"step {self._step}/{self._scenario.steps}"

    def _overview(self) -> str:
        truth = self._scenario.truth_at(self._step or 0)
        right = sum(upheld == truth for upheld in self._upheld.values())
        deed = "confirm the truth" if self._scenario.problem else "accuse exactly the compromised"
        text = f"{right:,} of {len(self._upheld):,} good agents {deed}"
        beliefs = [r.belief_in_truth or 0.0 for r in self._latest.values() if r]
        if beliefs and self._has_beliefs:
            median = statistics.median(beliefs)
            text += f"; belief in the truth: lowest {min(beliefs):.3f}, median {median:.3f}"
        return text

    def _legend(self) -> str:
        if self._scenario.problem:
            return "Under each hypothesis: the percent chance that it is true, or the verdict."
        if self._has_beliefs:
            return "Under each id: the percent chance that it is compromised, or the verdict."
        return (
            "Under each id: the evidence that it has left its plan, from 0 to 100, or the verdict."
        )

    def _table(self) -> Table:
        table, problem = Table(box=None, padding=(0, 1, 0, 0)), self._scenario.problem
        table.add_column("agent", justify="right")
        table.add_column("belief in the truth" if self._has_beliefs else "", no_wrap=True)
        for subject in self._subjects:
            heading = printable(problem.hypotheses[subject]) if problem else str(subject)
            table.add_column(Text(heading[:_LONGEST_HEADING]), justify="right", min_width=3)
        bar_width = _BAR_WIDTH if len(self._subjects) <= 10 else _BAR_WIDTH // 2
        for record in filter(None, self._latest.values()):
            cells = map(_cell, self._verdicts[record.agent].values(), record.suspicion)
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
