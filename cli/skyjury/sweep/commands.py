"""What `sweep` does, once its arguments have been parsed."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from agentd.runtime.terminal import echo
from radio_emulator.scenario_file import load_scenario
from skyjury.bundled import find_scenario
from skyjury.memory import footprint_of, require_for_simulation
from skyjury.output.tables import print_table
from skyjury.output.warnings import warn
from skyjury.sweep.design import Design, Trial
from skyjury.sweep.directory import SweepDirectory
from skyjury.sweep.findings import Findings
from skyjury.sweep.runner import run_sweep
from skyjury.sweep.workers import Workers


def sweep(source: str, overrides: Sequence[str], out: Path, workers: Workers, **flags: Any) -> None:
    is_local = workers.scheduler is None
    design = Design.of(load_scenario(find_scenario(source), overrides), is_local=is_local, **flags)
    warnings, trial_bytes = [], 0.0
    for sample in (design.scenario_of(Trial(0, setting)) for setting in design.settings):
        if is_local:
            require_for_simulation(sample)
            trial_bytes = max(trial_bytes, footprint_of(sample).simulation_bytes())
        warnings += sample.warnings()
    for warning in dict.fromkeys(warnings):
        warn(warning)
    if is_local:
        workers = workers.within_memory(trial_bytes, design.seeds * len(design.settings))
    directory = SweepDirectory(out)
    rows = run_sweep(design, directory, workers)
    for table in Findings(design, rows).tables():
        print_table(table)
    echo(f"The rows are in {directory.results}.")
