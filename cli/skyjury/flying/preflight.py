"""Opening a scenario that is to fly, here or elsewhere, and saying what looks wrong with it."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from agentd.documents.overrides import Override
from agentd.mavlink.source import Source
from radio_emulator.scenario import Scenario
from radio_emulator.scenario_file import load_scenario
from skyjury.autopilots import with_autopilots
from skyjury.bundled import find_scenario
from skyjury.output.warnings import warn
from skyjury.planning.conditions import quick_check


def open_scenario(
    source: str,
    overrides: Sequence[str],
    autopilots: Mapping[int, Source] = {},
    require_memory: Callable[[Scenario], None] = lambda _: None,
) -> tuple[Path, Scenario]:
    """`require_memory` may refuse the team, before any slow work is done on it."""
    scenario = load_scenario(path := find_scenario(source), overrides)
    require_memory(scenario)
    keep_steps = any(Override(text).touches(("steps",)) for text in overrides)
    scenario, warnings = with_autopilots(scenario, autopilots, keep_steps=keep_steps)
    for warning in warnings + scenario.warnings():
        warn(warning)
    if scenario.is_resilient and (finding := quick_check(scenario)) and finding.faults:
        warn(f"this team may never converge: {finding.faults[0]}; see `skyjury check`")
    return path, scenario
