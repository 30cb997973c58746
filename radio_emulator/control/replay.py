"""The page, for a run that is over."""

import asyncio
from collections.abc import Callable
from pathlib import Path

from msgspec.structs import replace

from agentd.basics.errors import InputError
from radio_emulator.control.config import ControlConfig
from radio_emulator.control.server import serve_control
from radio_emulator.control.team_scene import TeamScene
from radio_emulator.recording.directory import RunDirectory
from radio_emulator.recording.formats import MERGED_FORMAT
from radio_emulator.recording.progress import read_progress
from radio_emulator.scenario_file import load_scenario
from radio_emulator.world import World


async def replay(path: Path, config: ControlConfig, announce: Callable[..., None]) -> None:
    """Until cancelled. `announce` is given the `page`, and any `token` that it needs."""
    run = RunDirectory(path)
    if (manifest := run.check()).format == MERGED_FORMAT:
        raise InputError(
            f"{path} is of a real flight, whose air nobody knows; use `skyjury report`"
        )
    scenario = load_scenario(run.scenario, to_fly=False)
    if not run.summary.exists() and (progress := read_progress(run.progress)):
        scenario = replace(scenario, events=(*scenario.events, *progress.events))
    if not run.trace.is_file():
        raise InputError(f"{run.trace} is missing, so there is nothing to replay")
    scene = TeamScene(scenario, World(scenario), run, manifest.every)
    async with serve_control(config, scene, None) as addresses:
        announce(**addresses)
        await asyncio.Event().wait()
