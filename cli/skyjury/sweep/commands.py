"""What `sweep` does, once its arguments have been parsed."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from agentd.runtime.terminal import echo
from radio_emulator.scenario_file import load_scenario
from skyjury.bundled import find_scenario
from skyjury.output.tables import print_table
from skyjury.output.warnings import warn
from skyjury.sweep.design import Design, Trial
from skyjury.sweep.directory import SweepDirectory
from skyjury.sweep.findings import Findings
from skyjury.sweep.runner import run_sweep
from skyjury.sweep.workers import Workers


def sweep(source: str, overrides: Sequence[str], out: Path, workers: Workers, **flags: Any) -> None:
    design = Design.of(load_scenario(find_scenario(source), overrides), **flags)
    samples = (design.scenario_of(Trial(0, setting)) for setting in design.settings)
    for warning in dict.fromkeys(warning for sample in samples for warning in sample.warnings()):
        warn(warning)
    directory = SweepDirectory(out)
    rows = run_sweep(design, directory, workers)
    for table in Findings(design, rows).tables():
        print_table(table)
    echo(f"The rows are in {directory.results}.")
