"""What `export` and `replay` do, once their arguments have been parsed."""

import itertools
import re
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import redirect_stdout, suppress
from dataclasses import replace
from pathlib import Path
from typing import Literal

import msgspec

from agentd.common.console import echo, echo_json
from agentd.common.errors import InputError, SkyjuryError, explain
from agentd.mavlink.source import AutopilotSource
from radio_emulator.run.directory import RunDirectory
from radio_emulator.run.disk_space import DiskSpaceHints, SizeEstimate, check_disk_space
from radio_emulator.run.formats import Provenance, Record, Summary, to_json
from radio_emulator.run.reservation import Reservation, reserve
from radio_emulator.run.trace import Recording, TraceReader
from radio_emulator.run.writer import RunWriter
from radio_emulator.scenario import Scenario
from skyjury.loading import open_scenario
from skyjury.simulator import Simulation
from skyjury.terminal.live import Watch, watching
from skyjury.terminal.text import describe, host_warning, name_agents, warn, warn_of_earlier_report

# MERGED:
# What `run` and `sim` do, once their arguments have been parsed.

Pilot = Callable[[Scenario, RunDirectory, Watch], Summary]
"""Flies a scenario into a run directory that has been claimed for it."""

_RUNS = Path("runs")
_CURES = DiskSpaceHints(thin="--record-every {}", skip_check="add --no-space-check")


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
    estimate: Callable[[Scenario], SizeEstimate] | None,
    check: Callable[[Scenario], list[str]] = lambda _: [],
    serial: bool = False,
    autopilots: Mapping[int, AutopilotSource] = {},
) -> None:
    """`check` may refuse the scenario, or warn of it. `serial` says that a cable is involved.

    With no `estimate` of its size, the run starts whether it will fit or not. `repeatable` says
    that the same command would make the same run again.
    """
    path, scenario = open_scenario(source, overrides, autopilots, require_memory)
    for warning in check(scenario):
        warn(warning)
    reservation = Reservation(command, warn, repeatable)
    if estimate:
        # Only `sim` is sure to start, so it alone may delete an earlier run first.
        replacing = reservation if out and command == "sim" else None
        needs_space = check_disk_space(
            RunDirectory(out or _RUNS), estimate(scenario), _CURES, replacing
        )
        reservation = replace(reservation, needs_space=needs_space)
    run = RunDirectory(out or _new_directory(scenario.name))
    with reserve(run, scenario, path, reservation):
        echo(f"Recording in {run.path}", err=True)
        try:
            with redirect_stdout(sys.stderr), watching(scenario) as watch:  # a plug-in may print
                summary = pilot(scenario, run, watch)
        except KeyboardInterrupt:
            raise SkyjuryError(f"interrupted; the trace so far is in {run.path}") from None
    warn_of_earlier_report(run.path)
    may_be_off_grid = any(event.action in ("fix", "retask") for event in scenario.truth.events)
    if lag := host_warning(summary, serial=serial, may_be_off_grid=may_be_off_grid):
        warn(lag)
    if as_json:
        echo_json(to_json(summary))
    else:
        echo(*describe(summary))


def in_simulation(
    scenario: Scenario, run: RunDirectory, watch: Watch, recording: Recording
) -> Summary:
    writer = RunWriter(run, recording, scenario.spec.steps)
    with writer.trace() as write:

        def sink(records: list[Record]) -> None:
            write(records)
            for record in records:
                watch(record)

        simulation = Simulation(scenario, sink, full=recording.full)
        with writer.captures(simulation.medium) as end_step:
            summary = simulation.run(end_step)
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


# MERGED:
# What `export` and `replay` do, once their arguments have been parsed.


def export(path: Path) -> None:
    run = RunDirectory(path)
    summary, records = run.read_summary(), 0
    if (every := run.check().every) > 1:
        warn(f"this trace is thinned to one step in {every:,}, and the changes of verdicts")
    if isinstance(flight := run.check().provenance, Provenance) and flight.unverified:
        warn(f"what is logged for {name_agents(flight.unverified)} is unverified")
    for record in TraceReader(run.trace).read():
        echo_json(msgspec.json.encode(record))
        records += 1
    sys.stdout.flush()
    if summary is None:
        warn(f"this run has not finished; its trace has {records:,} records")
    else:
        run.check_whole(summary, records)


def replay(path: Path, listen: str) -> None:
    # Imported here, since `export` needs no web server.
    import asyncio

    from radio_emulator.web import api as replay
    from radio_emulator.web.control import ControlConfig
    from skyjury.cluster.hardware import page_address

    def announce(page: str, token: str = "") -> None:
        echo(page)
        echo("Open that in a browser. Ctrl-C stops it.", err=True)

    with suppress(KeyboardInterrupt):
        asyncio.run(replay.replay(path, ControlConfig(listen=page_address(listen)), announce))
