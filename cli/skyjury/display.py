"""A run in the terminal: the team's beliefs as they move, and what it concluded."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from rich.console import Console, Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from agentd.inference.verdicts import Verdict
from radio_emulator.recording.flight import Flight
from radio_emulator.recording.formats import MergedSummary, RadioSummary, Record, Summary
from radio_emulator.scenario import Scenario

_BAR_WIDTH = 20
_PROGRESS_LINES = 10
_MARKS = {Verdict.ACCUSED: Text("BAD", "bold white on red"), Verdict.CLEARED: Text("ok", "green")}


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
        self._scenario, self._ids = scenario, scenario.mission.ids
        self._step: int | None = None
        self._latest: dict[int, Record | None] = dict.fromkeys(scenario.good_agents)
        self._verdicts = {a: dict.fromkeys(self._ids, Verdict.UNDECIDED) for a in self._latest}

    def add(self, record: Record) -> None:
        self._step = record.step
        if record.agent in self._latest:
            self._latest[record.agent] = record
            self._verdicts[record.agent] |= record.verdicts

    def as_line(self) -> str:
        beliefs = (f"{r.agent}: {r.belief_in_truth:.3f}" for r in self._latest.values() if r)
        return f"{self._progress()}  belief in the truth  {'  '.join(beliefs)}"

    def __rich__(self) -> Group:
        method = method_of(self._scenario)
        method += f", f = {self._scenario.inference.f}" if self._scenario.is_resilient else ""
        title = Text.assemble((printable(self._scenario.name), "bold"), f"  {method}  ")
        title.append(self._progress())
        if self._step is None:
            return Group(title)
        legend = "Under each id: the percent chance that it is compromised, or the verdict."
        return Group(title, self._table(), Text(legend, "dim"))

    def _progress(self) -> str:
        return "starting" if self._step is None else f"step {self._step}/{self._scenario.steps}"

    def _table(self) -> Table:
        table = Table(box=None, padding=(0, 1, 0, 0))
        table.add_column("agent", justify="right")
        table.add_column("belief in the truth", no_wrap=True)
        for subject in self._ids:
            table.add_column(str(subject), justify="right", min_width=3)
        bar_width = _BAR_WIDTH if len(self._ids) <= 10 else _BAR_WIDTH // 2
        for record in filter(None, self._latest.values()):
            verdicts = self._verdicts[record.agent].values()
            cells = map(_cell, verdicts, record.suspicion)
            belief = record.belief_in_truth
            bar = Text() if belief is None else _bar(belief, bar_width)
            table.add_row(str(record.agent), bar, *cells)
        return table


def method_of(scenario: Scenario | Flight) -> str:
    inference = scenario.inference
    if scenario.is_resilient:
        return f"{inference.algorithm.upper()}, {inference.rule} rule"
    return f"{inference.algorithm} (not resilient)"


def describe(summary: Summary | MergedSummary) -> str:
    """The summary in a few sentences."""
    lines = [f"Agent {agent.id} accuses {name_agents(agent.accused)}." for agent in summary.agents]
    if summary.compromised is None:
        lines.append("Who was really compromised is not known, so any of these may be lying.")
    else:
        lines += [
            f"Really compromised: {name_agents(summary.compromised)}.",
            f"Beliefs settled on the truth: {_since(summary.settled_step)}.",
            f"Accusations exactly right: {_since(summary.verdict_step)}.",
            f"False verdicts: {summary.false_verdicts}.",
        ]
    if isinstance(summary, Summary):
        lines.append(_accounts(summary.radio))
    return "\n".join(lines)


def _accounts(radio: RadioSummary) -> str:
    drops = ", ".join(f"{n:,} {why.replace('_', ' ')}" for why, n in radio.dropped.items() if n)
    delivered = f"Of {radio.offered:,} frames offered, {radio.delivered:,} were delivered"
    return f"{delivered}; dropped: {drops}." if drops else f"{delivered}."


def host_warning(summary: Summary, *, serial: bool = False) -> str | None:
    """Say so when the machine or a serial line, and not the scenario, has shaped the result."""
    dropped = summary.radio.dropped
    symptoms = {
        "late steps": sum(agent.late_steps for agent in summary.agents),
        "late frames": summary.radio.late_frames,
        "lost frames": dropped["host_loss"] + dropped.get("serial_line", 0),
        "missed readings": sum(agent.missed_readings for agent in summary.agents),
    }
    seen = ", ".join(f"{symptom}: {n:,}" for symptom, n in symptoms.items() if n)
    if not seen:
        return None
    if serial:
        return (
            f"a serial line, or this machine, lost or delayed traffic ({seen}); if the line was "
            "neither noisy nor unplugged, raise --baud or step_seconds"
        )
    return f"this machine did not keep up ({seen}); raise step_seconds, or use --clock lockstep"


def _cell(verdict: Verdict, suspicion: float) -> Text:
    return _MARKS.get(verdict) or Text(
        f"{suspicion * 100:.0f}", "yellow" if suspicion > 0.6 else ""
    )


def _bar(belief: float, width: int) -> Text:
    filled = round(belief * width)
    return Text.assemble(("█" * filled, "cyan"), ("·" * (width - filled), "dim"), f" {belief:.3f}")


def name_agents(ids: Sequence[int]) -> str:
    if not ids:
        return "nobody"
    return f"agent {ids[0]}" if len(ids) == 1 else f"agents {', '.join(map(str, ids))}"


def _since(step: int | None) -> str:
    return "not by the end" if step is None else f"from step {step}"


def printable(text: str) -> str:
    """A name must not be able to send the terminal commands."""
    return "".join(character if character.isprintable() else "?" for character in text)
