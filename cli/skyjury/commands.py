"""What each command does, once its arguments have been parsed."""

import itertools
import re
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import msgspec

from agentd.errors import InputError
from radio_emulator.recording.directory import RunDirectory, to_json
from radio_emulator.recording.formats import Record, Summary
from radio_emulator.recording.trace import TraceReader, trace_writer
from radio_emulator.scenario import Scenario
from radio_emulator.scenario_file import load_scenario
from skyjury.bundled import find_scenario
from skyjury.display import describe, host_warning, watching
from skyjury.simulator import simulate

Watch = Callable[[Record], None]
Pilot = Callable[[Scenario, RunDirectory, Watch], Summary]
"""Flies a scenario into a run directory that has been claimed for it."""


def fly(
    source: str, overrides: Sequence[str], out: Path | None, as_json: bool, pilot: Pilot
) -> None:
    scenario = load_scenario(find_scenario(source), overrides)
    for warning in scenario.warnings():
        _warn(warning)
    run = RunDirectory(out or _new_directory(scenario.name))
    with run.claim(scenario):
        print(f"Recording in {run.path}", file=sys.stderr)
        with watching(scenario) as watch:
            summary = pilot(scenario, run, watch)
    if lag := host_warning(summary):
        _warn(lag)
    print(to_json(summary).decode().rstrip() if as_json else describe(summary))


def in_simulation(scenario: Scenario, run: RunDirectory, watch: Watch, *, full: bool) -> Summary:
    with trace_writer(run.trace) as write:

        def sink(records: list[Record]) -> None:
            write(records)
            for record in records:
                watch(record)

        summary = simulate(scenario, sink, full=full)
    run.write_summary(summary)
    return summary


def export(path: Path) -> None:
    run = RunDirectory(path)
    run.check()
    summary, last = run.read_summary(), None
    for last in (reader := TraceReader(run.trace)).read():
        sys.stdout.buffer.write(msgspec.json.encode(last) + b"\n")
    sys.stdout.flush()
    extent = "is empty" if last is None else f"ends at step {last.step}"
    if summary is None:
        _warn(f"this run has not finished; its trace {extent}")
    elif last is None or last.step < summary.steps or reader.cut_short:
        raise InputError(f"{run.trace} has been cut short: it {extent} of {summary.steps}")


def _new_directory(scenario_name: str) -> Path:
    """Under `runs/`, and made here, so that two runs in one second get one each."""
    name = re.sub(r"[^\w-]+", "-", scenario_name).strip("-")[:50] or "run"
    stem = f"{name}-{time.strftime('%Y%m%d-%H%M%S')}"
    Path("runs").mkdir(exist_ok=True)
    for n in itertools.count(1):
        path = Path("runs", stem if n == 1 else f"{stem}-{n}")
        try:
            path.mkdir()
        except FileExistsError:
            continue
        break
    return path


def _warn(message: str) -> None:
    print(f"warning: {message}", file=sys.stderr)
