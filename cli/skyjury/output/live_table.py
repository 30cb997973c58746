"""The board in a terminal: a table of the team's beliefs as they move."""

from typing import TYPE_CHECKING

from rich.console import Console, Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from agentd.inference.verdicts import Verdict
from skyjury.output.tables import styled
from skyjury.output.words import method_of

if TYPE_CHECKING:
    from skyjury.output.board import Board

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
        method = method_of(self._scenario)
        method += f", f = {self._scenario.inference.f}" if self._scenario.is_resilient else ""
        title = Text.assemble(styled(self._scenario.name, "bold"), styled(f"  {method}  "))
        title.append(self._board.progress())
        if self._board.step is None:
            return Group(title)
        if self._board.is_large:
            return Group(title, Text(self._board.overview()))
        return Group(title, self._table(), Text(self._legend(), "dim"))

    def _legend(self) -> str:
        if self._scenario.problem:
            return "Under each hypothesis: the percent chance that it is true, or the verdict."
        if self._board.has_beliefs:
            return "Under each id: the percent chance that it is compromised, or the verdict."
        return (
            "Under each id: the evidence that it has left its plan, from 0 to 100, or the verdict."
        )

    def _table(self) -> Table:
        table, problem = Table(box=None, padding=(0, 1, 0, 0)), self._scenario.problem
        table.add_column("agent", justify="right")
        table.add_column("belief in the truth" if self._board.has_beliefs else "", no_wrap=True)
        for subject in self._board.subjects:
            heading = problem.hypotheses[subject] if problem else str(subject)
            table.add_column(styled(heading[:_LONGEST_HEADING]), justify="right", min_width=3)
        bar_width = _BAR_WIDTH if len(self._board.subjects) <= 10 else _BAR_WIDTH // 2
        for record in filter(None, self._board.latest.values()):
            cells = map(_cell, self._board.verdicts[record.agent].values(), record.suspicion)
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
