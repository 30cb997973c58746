"""A run in words: its method, and what it concluded."""

import csv
import io
import sys
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING

from agentd.agent.report import FlightStatus
from agentd.common.console import echo, printable
from agentd.mission.model import Mission
from agentd.mission.spec import MissionSpec
from radio_emulator.run.formats import AgentSummary, MergedSummary, RadioSummary, Summary

# MERGED:
# Warnings, on standard error.


def format_duration(seconds: float) -> str:
    """Return a duration to the nearest second, as in 0:02:05."""
    return str(timedelta(seconds=round(seconds)))


def warn(message: str) -> None:
    echo(f"warning: {message}", err=True)


def warn_of_earlier_report(run: Path) -> None:
    if (page := run / "report.html").exists():
        warn(f"{page} is of an earlier run; write it again with `skyjury report`")


# MERGED:
# CSV in which a user's text stays text.

_FORMULA_STARTS = "=", "+", "-", "@", "\t", "\r", "\n"


def to_csv(rows: Iterable[Iterable[object]]) -> bytes:
    """None is an empty cell. Text that a spreadsheet would run gets an apostrophe before it."""
    text = io.StringIO()
    csv.writer(text).writerows(map(_cell, row) for row in rows)
    return text.getvalue().encode(errors="replace")


def _cell(value: object) -> object:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, str) and any(
        t.startswith(_FORMULA_STARTS) for t in (value, value.strip())
    ):
        return f"'{value}"
    return value


# MERGED:
# A table of findings, and how it looks in the terminal.

if TYPE_CHECKING:
    from rich.text import Text

_UNBOUNDED_COLUMNS = 10_000  # so that a line in a file or a pipe is never folded


@dataclass(frozen=True)
class Table:
    title: str
    columns: list[str]
    rows: list[list[object]]
    note: str = ""

    def is_numeric(self, column: int) -> bool:
        cells = (row[column] for row in self.rows)
        return all(isinstance(cell, int | float) or cell == "never" for cell in cells)


def styled(value: object, style: str = "") -> "Text":
    """Return a value as text for rich, which writes to the terminal itself and not by `echo`."""
    from rich.text import Text

    return Text(printable(str(value)), style)


def print_table(table: Table) -> None:
    # Imported here, since most who hold a table never print it.
    import rich.box
    import rich.console
    import rich.table

    console = rich.console.Console(width=None if sys.stdout.isatty() else _UNBOUNDED_COLUMNS)
    shown = rich.table.Table(box=rich.box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for n, column in enumerate(table.columns):
        justify: rich.console.JustifyMethod = "right" if table.is_numeric(n) else "left"
        shown.add_column(styled(column), justify=justify, overflow="fold")
    for row in table.rows:
        shown.add_row(*map(styled, row))
    console.print(styled(table.title, "bold"), shown, sep="\n")
    if table.note:
        console.print(styled(table.note, "dim"))
    console.print()


# MERGED:
# A run in words: its method, and what it concluded.

_MOST_SHOWN = 16
"""Of agents or subjects, one by one. More are summed up."""

UNVERIFIED = " [unverified]"
"""It follows whatever is printed from a flight log that someone else could have written."""


def is_large(mission: Mission) -> bool:
    return max(len(mission.ids), len(mission.subjects)) > _MOST_SHOWN


def method_of(spec: MissionSpec) -> str:
    inference = spec.inference
    kind = f"{inference.hypotheses} " if inference.hypotheses in ("factored", "open") else ""
    if not spec.is_resilient:
        return f"{kind}{inference.algorithm} (not resilient)"
    if inference.algorithm == "witness":
        return f"{kind}witness rule"
    return f"{kind}{inference.algorithm.upper()}, {inference.rule} rule"


def describe(summary: Summary | MergedSummary) -> list[str]:
    """Return the summary as a few sentences, one to a line."""
    logs = summary.logs if isinstance(summary, MergedSummary) else []
    marks = defaultdict(str, {log.agent: UNVERIFIED for log in logs if not log.verified})
    lines = [*_conclusions(summary.agents, marks), *_flights(summary.agents, marks)]
    is_named = bool(summary.truth) or any(isinstance(a.confirmed, list) for a in summary.agents)
    if summary.false_verdicts is None:
        unknown = "What is true" if is_named else "Who was really compromised"
        lines.append(f"{unknown} is not known, so any of these may be lying.")
        return lines
    if summary.truth:
        lines.append(f'Really true: "{summary.truth}".')
    if summary.compromised is not None:
        lines.append(f"Really compromised: {name_agents(summary.compromised)}.")
    if all(agent.belief_in_truth is not None for agent in summary.agents):
        lines.append(f"Beliefs settled on the truth: {_since(summary.settled_step)}.")
    right = "The truth confirmed by all" if is_named else "Accusations exactly right"
    lines += [
        f"{right}: {_since(summary.verdict_step)}.",
        f"False verdicts: {summary.false_verdicts}.",
    ]
    if isinstance(summary, Summary):
        lines.append(_accounts(summary.radio))
    return lines


def describe_logs(summary: MergedSummary) -> list[str]:
    """Return a line for each flight log that lacks steps, and why any are unverified."""
    lines = [
        f"Agent {log.agent}'s log has {log.records:,} of the {summary.steps + 1:,} steps from 0 to "
        f"{summary.steps:,}, and ends at step {log.last_step:,}."
        for log in summary.logs
        if log.records <= summary.steps
    ]
    if more := len(lines[_MOST_SHOWN:]):
        lines[_MOST_SHOWN:] = [f"{more:,} more logs lack steps."]
    if unsigned := [log.agent for log in summary.logs if not log.signed]:
        lines.append(
            f"Unverified: what is logged for {name_agents(unsigned)} is unsigned, so anyone "
            "could have written it."
        )
    if unchecked := [log.agent for log in summary.logs if log.signed and not log.verified]:
        lines.append(
            f"Unverified: what is logged for {name_agents(unchecked)} is signed, but by keys that "
            "only the logs name. Give your own copy of the roster with --roster."
        )
    return lines


def _conclusions(agents: list[AgentSummary], marks: Mapping[int, str]) -> list[str]:
    if len(agents) <= _MOST_SHOWN:
        return [f"Agent {agent.id} {_conclusion(agent)}.{marks[agent.id]}" for agent in agents]
    camps = defaultdict(list)
    for agent in agents:
        camps[f"{_conclusion(agent)}.{marks[agent.id]}"].append(agent.id)
    largest = sorted(camps, key=lambda conclusion: -len(camps[conclusion]))
    lines = [
        f"Each of {len(ids):,} agents {conclusion}" if ids[1:] else f"Agent {ids[0]} {conclusion}"
        for conclusion in largest[:_MOST_SHOWN]
        for ids in [camps[conclusion]]
    ]
    rest = sum(len(camps[conclusion]) for conclusion in largest[_MOST_SHOWN:])
    return [*lines, f"{rest:,} more conclude otherwise."] if rest else lines


def _flights(agents: list[AgentSummary], marks: Mapping[int, str]) -> list[str]:
    """Return why each accused vehicle on a flight is accused, and who is missing to all others."""
    lines: dict[int, str] = {}
    views, view_marks = defaultdict(set), defaultdict[int, str](str)
    for agent in sorted(agents, key=lambda agent: bool(marks[agent.id])):
        for subject, reason in (agent.reasons or {}).items():
            finding = f"Agent {agent.id} finds agent {subject} off its mission: {reason}."
            lines.setdefault(subject, finding + marks[agent.id])
        for subject, status in (agent.flight_status or {}).items():
            if subject != agent.id:
                views[subject].add(status)
                view_marks[subject] = view_marks[subject] or marks[agent.id]
    for subject, statuses in views.items():
        if statuses == {FlightStatus.MISSING}:
            lines.setdefault(subject, f"Agent {subject} is missing.{view_marks[subject]}")
    return [line for _, line in sorted(lines.items())][:_MOST_SHOWN]


def _conclusion(agent: AgentSummary) -> str:
    if not isinstance(agent.confirmed, list):
        return f"accuses {name_agents(agent.accused)}"
    if agent.confirmed:
        return f'confirms "{agent.confirmed[0]}"'
    return f"is undecided, and has ruled out {len(agent.ruled_out or ())}"


def _accounts(radio: RadioSummary) -> str:
    drops = ", ".join(f"{n:,} {why.replace('_', ' ')}" for why, n in radio.dropped.items() if n)
    delivered = f"Of {radio.offered:,} frames offered, {radio.delivered:,} were delivered"
    return f"{delivered}; dropped: {drops}." if drops else f"{delivered}."


def host_warning(
    summary: Summary, *, serial: bool = False, may_be_off_grid: bool = False
) -> str | None:
    """Say so when the machine or a serial line, and not the scenario, has shaped the result.

    A vehicle that an autopilot places, or that is retasked, misses readings while off the grid.
    """
    dropped = summary.radio.dropped
    symptoms = {
        "late steps": sum(agent.late_steps for agent in summary.agents),
        "late frames": summary.radio.late_frames,
        "lost frames": dropped["host_loss"] + dropped.get("serial_line", 0),
        "missed readings": sum(
            agent.missed_readings for agent in summary.agents if not may_be_off_grid
        ),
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


def name_agents(ids: Sequence[int]) -> str:
    if not ids:
        return "nobody"
    more = f" and {len(ids) - _MOST_SHOWN:,} more" if len(ids) > _MOST_SHOWN else ""
    return (
        f"agent {ids[0]}"
        if len(ids) == 1
        else f"agents {', '.join(map(str, ids[:_MOST_SHOWN]))}{more}"
    )


def _since(step: int | None) -> str:
    return "not by the end" if step is None else f"from step {step}"
