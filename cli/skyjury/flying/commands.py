"""What `run` and `sim` do, once their arguments have been parsed."""

import itertools
import re
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import redirect_stdout, suppress
from dataclasses import replace
from pathlib import Path
from typing import Literal

from agentd.basics.errors import InputError, SkyjuryError, explain
from agentd.mavlink.source import Source
from agentd.runtime.terminal import echo, echo_json
from radio_emulator.recording.claim import Claimant
from radio_emulator.recording.directory import RunDirectory
from radio_emulator.recording.formats import Record, Summary, to_json
from radio_emulator.recording.room import Cures, check_room
from radio_emulator.recording.size import Estimate
from radio_emulator.recording.thinning import Recording
from radio_emulator.recording.writer import RunWriter
from radio_emulator.scenario import Scenario
from skyjury.flying.preflight import open_scenario
from skyjury.output.board import Watch, watching
from skyjury.output.warnings import warn, warn_of_earlier_report
from skyjury.output.words import describe, host_warning
from skyjury.simulator import Simulation

Pilot = Callable[[Scenario, RunDirectory, Watch], Summary]
"""Flies a scenario into a run directory that has been claimed for it."""

_RUNS = Path("runs")
_CURES = Cures(thin="--record-every {}", insist="add --no-space-check")


def fly(
    source: str,
    overrides: Sequence[str],
    out: Path | None,
    as_json: bool,
    pilot: Pilot,
    *,
    command: Literal["sim", "run"],
    repeatable: bool,
    require_memory: Callable[[Scenario], None],
    estimate: Callable[[Scenario], Estimate] | None,
    check: Callable[[Scenario], list[str]] = lambda _: [],
    serial: bool = False,
    autopilots: Mapping[int, Source] = {},
) -> None:
    """`check` may refuse the scenario, or warn of it. `serial` says that a cable is involved.

    With no `estimate` of its size, the run starts whether it will fit or not. `repeatable` says
    that the same command would make the same run again.
    """
    path, scenario = open_scenario(source, overrides, autopilots, require_memory)
    for warning in check(scenario):
        warn(warning)
    claimant = Claimant(command, warn, repeatable)
    if estimate:
        # Only `sim` is sure to start, so it alone may delete an earlier run first.
        replacing = claimant if out and command == "sim" else None
        needs_space = check_room(RunDirectory(out or _RUNS), estimate(scenario), _CURES, replacing)
        claimant = replace(claimant, needs_space=needs_space)
    run = RunDirectory(out or _new_directory(scenario.name))
    with run.claim(scenario, path, claimant):
        echo(f"Recording in {run.path}", err=True)
        try:
            with redirect_stdout(sys.stderr), watching(scenario) as watch:  # a plug-in may print
                summary = pilot(scenario, run, watch)
        except KeyboardInterrupt:
            raise SkyjuryError(f"interrupted; the trace so far is in {run.path}") from None
    warn_of_earlier_report(run.path)
    may_be_off_grid = any(event.action in ("fix", "retask") for event in scenario.events)
    if lag := host_warning(summary, serial=serial, may_be_off_grid=may_be_off_grid):
        warn(lag)
    if as_json:
        echo_json(to_json(summary))
    else:
        echo(*describe(summary))


def in_simulation(
    scenario: Scenario, run: RunDirectory, watch: Watch, recording: Recording
) -> Summary:
    writer = RunWriter(run, recording, scenario.steps)
    with writer.trace() as write:

        def sink(records: list[Record]) -> None:
            write(records)
            for record in records:
                watch(record)

        simulation = Simulation(scenario, sink, full=recording.full)
        with writer.air(simulation.medium) as end_step:
            summary = simulation.to_the_end(end_step)
    run.write_summary(summary)
    return summary


def _new_directory(scenario_name: str) -> Path:
    """Under `runs/`, and made here, so that two runs in one second get one each."""
    name = re.sub(r"[^\w-]+", "-", scenario_name).strip("-")[:50] or "run"
    first = path = _RUNS / f"{name}-{time.strftime('%Y%m%d-%H%M%S')}"
    numbers = itertools.count(2)
    try:
        first.parent.mkdir(exist_ok=True)
        while True:
            with suppress(FileExistsError):
                path.mkdir()
                return path
            path = Path(f"{first}-{next(numbers)}")
    except OSError as error:
        raise InputError(f"cannot make {path}: {explain(error)}; use --out") from None
