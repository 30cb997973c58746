"""These tests fuzz the files of runs, sweeps and flights, which may come from someone else."""

import json
import shutil
from pathlib import Path

import msgspec
import pytest

from agentd.common.errors import InputError
from agentd.common.outputs import sha256
from radio_emulator.radio.counters import RadioCounters
from radio_emulator.run.directory import RunDirectory
from radio_emulator.run.recorder import RunCounts
from radio_emulator.run.trace import TraceReader, cut_torn_step
from radio_emulator.run.writer import Progress, read_progress, write_progress
from skyjury.field.merge import merge
from skyjury.report.page import write_report
from skyjury.sweep.directory import SweepDirectory
from support.flight_logs import log_of, simulate_with_logs
from support.fuzz import JSON
from support.scenarios import bundled, outages

STORED = Path(__file__).parents[1] / "stored"
TRACE = Path("trace.jsonl")


def with_a_mutant(fuzz, mutator, lines):
    """Return the lines joined, with one of them changed, and the index of that one."""
    n = mutator.randrange(len(lines))
    mutant = fuzz.given(mutator.mutate(json.loads(lines[n]), JSON))
    return b"".join([*lines[:n], mutant, b"\n", *lines[n + 1 :]]), n


def lines_in(path):
    return path.read_bytes().splitlines(keepends=True)


def records_in(path):
    return list(TraceReader(path).read())


def test_a_trace_is_refused_or_one_line_changes_no_other(fuzz):
    stored = STORED / "run-format-2" / TRACE
    lines, clean = lines_in(stored)[:6], records_in(stored)[:6]
    for mutator in fuzz.cases(300, 20_000):
        data, n = with_a_mutant(fuzz, mutator, lines)
        TRACE.write_bytes(data)
        if records := fuzz.attempt(records_in, TRACE, refusal=InputError):
            assert records[:n] + records[n + 1 :] == clean[:n] + clean[n + 1 :]
    fuzz.assert_reached("accepted", "refused")


def test_a_torn_trace_is_cut_to_whole_steps_and_a_damaged_one_to_whole_lines(fuzz):
    lines = lines_in(STORED / "run-format-2" / TRACE)
    clean = b"".join(lines)
    steps = [json.loads(line)["step"] for line in lines]
    for mutator in fuzz.cases(200, 20_000):
        line = mutator.randrange(len(lines))
        torn = b"".join(lines[:line]) + lines[line][: mutator.randrange(1, len(lines[line]))]
        data = fuzz.given(mutator.choice([torn, mutator.damage(clean)]))
        TRACE.write_bytes(data)
        cut_torn_step(TRACE)
        left = TRACE.read_bytes()
        assert data.startswith(left)
        if data.endswith(b"\n"):
            assert left == data
        else:
            assert left[-1:] in (b"", b"\n")
        if data is torn:
            # With too little of a step's first line to name it, the step before goes as well.
            ends = {steps.index(steps[line]), steps.index(steps[max(0, line - 1)])}
            assert left in [b"".join(lines[:end]) for end in ends]
        fuzz.outcomes["whole" if left == data else "cut"] += 1
    fuzz.assert_reached("whole", "cut")


def test_a_progress_file_is_ignored_or_is_of_this_run(fuzz):
    path = Path("progress.json")
    totals = {"counts": RunCounts.zero([0]), "counters": RadioCounters()}
    saved = Progress(format=1, run="run", start_ns=1, running=[0, 1], pids={0: 9}, **totals)
    write_progress(path, saved)
    sample = json.loads(path.read_bytes())
    for mutator in fuzz.cases(300, 20_000):
        path.write_bytes(fuzz.given(mutator.mutate(sample, JSON)))
        if progress := fuzz.attempt(lambda: read_progress(path, "run"), refusal=()):
            assert (progress.format, progress.run) == (1, "run")
            assert (
                msgspec.json.decode(msgspec.json.encode(progress), type=type(progress)) == progress
            )
    fuzz.assert_reached("accepted", "refused")


READERS = {
    "run-format-2/run.json": lambda directory: RunDirectory(directory).check(),
    "run-format-1/summary.json": lambda directory: RunDirectory(directory).read_summary(),
    "run-format-2/summary.json": lambda directory: RunDirectory(directory).read_summary(),
    "sweep-format-1/sweep.json": lambda directory: SweepDirectory(directory).read_design(),
    "sweep-format-1/rows.jsonl": lambda directory: SweepDirectory(directory).read_rows()[0],
}


@pytest.mark.parametrize("name", READERS)
def test_a_stored_file_is_refused_or_survives_a_round_trip(fuzz, name):
    path = Path(name)
    shutil.copytree(STORED / path.parent, path.parent)
    sample = json.loads(lines_in(path)[0] if path.suffix == ".jsonl" else path.read_bytes())
    for mutator in fuzz.cases(200, 10_000):
        path.write_bytes(fuzz.given(mutator.mutate(sample, JSON)) + b"\n")
        if value := fuzz.attempt(READERS[name], path.parent, refusal=InputError):
            assert msgspec.json.decode(msgspec.json.encode(value), type=type(value)) == value
    fuzz.assert_reached("accepted", "refused")


def test_a_reports_list_of_checksums_removes_no_file_outside_its_figures(fuzz):
    Path("out/figures").mkdir(parents=True)
    figure = Path("out/figures/a.svg")
    others = [Path("out/b.svg"), Path("c.svg")]
    names = "figures/a.svg", "b.svg", "figures/../b.svg", "../c.svg", str(others[1].resolve())
    sample = {"format": 1, "command": "report", "sha256": {n: [sha256(b"svg")] for n in names}}
    for mutator in fuzz.cases(60, 5000):
        for path in [figure, *others]:
            path.write_bytes(b"svg")
        Path("out/.skyjury-report.json").write_bytes(fuzz.given(mutator.mutate(sample, JSON)))
        write_report(Path("out"), "A report with no figures", [])
        assert all(path.read_bytes() == b"svg" for path in others)
        fuzz.outcomes["kept" if figure.exists() else "removed"] += 1
    fuzz.assert_reached("kept", "removed")


@pytest.mark.parametrize("signed_from", [0, 99], ids=["signed", "unsigned"])
def test_a_hostile_flight_log_is_refused_or_spoils_no_other_vehicles_records(fuzz, signed_from):
    simulate_with_logs(
        bundled("five", "steps=6", "radio.range=20", outages((3, 3, 5))), signed_from=signed_from
    )
    logs = [log_of(0), log_of(3)]
    lines = lines_in(log_of(3))
    clean = [record for record in _merged(logs) if record.agent == 0]
    for mutator in fuzz.cases(80, 6000):
        logs[1].write_bytes(with_a_mutant(fuzz, mutator, lines)[0])
        if records := fuzz.attempt(_merged, logs, refusal=InputError):
            assert [record for record in records if record.agent == 0] == clean
            order = [(record.step, record.agent) for record in records]
            assert order == sorted(set(order))
            assert all(0 <= record.belief_in_truth <= 1 for record in records)
    fuzz.assert_reached("accepted")
    if signed_from:
        fuzz.assert_reached("refused")


def _merged(logs):
    shutil.rmtree("run", ignore_errors=True)  # Otherwise each case would set a run aside.
    merge(logs, Path("run"), ["3"], None)
    run = RunDirectory(Path("run"))
    summary = run.read_summary()
    records = records_in(run.trace)
    run.check_whole(summary, len(records))
    return records
