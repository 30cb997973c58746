"""What `import` does, once its arguments have been parsed."""

import itertools
import json
import math
import re
import shlex
from collections.abc import Iterator, Sequence
from datetime import timedelta
from pathlib import Path
from typing import TypeVar

import click
from msgspec.structs import replace

from agentd.basics.errors import InputError
from agentd.documents.overrides import Override
from agentd.documents.schema import Document, Key
from agentd.mission.geography.earth import Place
from agentd.mission.limits import MAX_STEPS
from radio_emulator.scenario import Scenario
from radio_emulator.scenario_file import build_scenario
from skyjury.missions.flown import Flown
from skyjury.missions.formats import read_mission
from skyjury.missions.items import Airframe
from skyjury.missions.layout import lay_out
from skyjury.missions.legs import fly_through
from skyjury.output.scenario_file import check_writable, write_scenario
from skyjury.output.warnings import warn
from skyjury.output.words import printable

_LAID_OUT: dict[str, Key] = {
    "--cell-metres": ("world", "cell_metres"),
    "--origin": ("world", "origin"),
    "--step-seconds": ("step_seconds",),
}

T = TypeVar("T")


def print_waypoints(paths: Sequence[Path]) -> None:
    print(json.dumps([{"file": str(p), "waypoints": read_mission(p).waypoints()} for p in paths]))


def import_missions(
    paths: Sequence[Path],
    out: Path,
    *,
    force: bool = False,
    overrides: Sequence[str] = (),
    origin: str | None = None,
    cell_metres: float | None = None,
    step_seconds: float = 1.0,
    speed: Sequence[float] = (),
    vehicle: Sequence[Airframe] = (),
) -> None:
    """`speed` and `vehicle` have none, one for all, or one for each."""
    each = zip(
        paths,
        _for_each(paths, vehicle, "--vehicle"),
        _for_each(paths, speed, "--speed"),
        strict=True,
    )
    team = [fly_through(read_mission(path), airframe, own) for path, airframe, own in each]
    if out.exists() and any(map(out.samefile, paths)):
        raise InputError(f"--out {out} is one of the missions; name another file")
    check_writable(out, force)
    document = lay_out(team, _parse_origin(origin) if origin else None, cell_metres, step_seconds)
    document["name"] = out.stem.encode(errors="replace").decode()
    scenario = _changed(document, changes := [*map(Override, overrides)])
    lines = [*map(printable, _account(team, scenario)), *_guessed_ranges(scenario, changes)]
    warnings = [printable(f"{flown.file.path}: {w}") for flown in team for w in flown.warnings]
    write_scenario(out, scenario, "import", [*lines, *warnings])
    for warning in *warnings, *scenario.warnings():
        warn(warning)
    name = click.format_filename(out)
    print(*lines, f"Wrote {name}. Fly it with: skyjury sim {shlex.quote(name)}", sep="\n")


def _for_each(paths: Sequence[Path], given: Sequence[T], flag: str) -> Sequence[T | None]:
    if len(given) > 1 and len(given) != len(paths):
        raise InputError(f"{flag}: give it once, or once for each of the {len(paths)} files")
    return given if len(given) > 1 else [next(iter(given), None)] * len(paths)


def _changed(document: Document, changes: list[Override]) -> Scenario:
    for change, (flag, key) in itertools.product(changes, _LAID_OUT.items()):
        if change.touches(key):
            raise InputError(f"{change}: the legs and the slack are reckoned from it; use {flag}")
    scenario = build_scenario(document, "the imported scenario", changes)
    if any(change.touches(("steps",)) for change in changes):
        return scenario
    latest = max(vehicle.planned.launch_step for vehicle in scenario.mission.vehicles.values())
    return replace(scenario, steps=min(MAX_STEPS, scenario.steps + math.ceil(latest)))


def _account(team: Sequence[Flown], scenario: Scenario) -> Iterator[str]:
    for agent, flown in enumerate(team):
        once, lap = flown.durations()
        course = f"ends after {_duration(once)}"
        if flown.repeat_from is not None:
            is_patrol = any(leg.to for leg in flown.legs[flown.repeat_from :])
            patrol = f"patrols for ever, {_duration(lap)} a lap"
            course = patrol if is_patrol else "ends by loitering for ever"
        yield f"Agent {agent} flies {flown.file.path}, which {course}."
        yield f"  {_when_judged(scenario, agent)}"
        if flown.left_out:
            yield f"  Left out: {'; '.join(flown.left_out)}."
    yield "Altitude is left out, but for the time that it takes to climb and to descend."
    (width, height), metres, slack = (
        scenario.grid_size,
        scenario.cell_metres,
        scenario.inference.slack,
    )
    yield f"The grid is {width:,} × {height:,} cells of {metres:g} m, for {scenario.steps:,} steps."
    yield (
        f"A vehicle may be {slack.cells * metres:g} m aside, and early or late by "
        f"{slack.steps * scenario.step_seconds:g} s and {slack.growth:.0%} of its time in the air."
    )


def _guessed_ranges(scenario: Scenario, changes: Sequence[Override]) -> Iterator[str]:
    for table, cells in ("sensor", scenario.sight.range), ("radio", scenario.radio.range):
        if cells and not any(change.touches((table, "range")) for change in changes):
            yield (
                f"The {table}'s range of {cells * scenario.cell_metres:g} m is a guess: "
                f"give your own with --set {table}.range=CELLS."
            )


def _when_judged(scenario: Scenario, agent: int) -> str:
    plan = scenario.mission.vehicles[scenario.mission.ids[agent]].planned
    if not (steps := scenario.inference.slack.judged_steps(plan, scenario.steps)):
        return "It is never judged: at any time, it may not have launched or may have finished."
    first, last = (_duration(steps[end] * scenario.step_seconds) for end in (0, -1))
    return f"It is judged from {first} to {last}."


def _duration(seconds: float) -> str:
    return str(timedelta(seconds=round(seconds)))


def _parse_origin(text: str) -> Place:
    numbers = re.split(r"\s*[,;]\s*|\s+", text.replace("−", "-").strip("[]() "))
    try:
        latitude, longitude = map(float, numbers)
        if abs(latitude) <= 90 and abs(longitude) <= 180:
            return latitude, longitude
    except ValueError:
        pass
    raise InputError(f"--origin {text}: expected a latitude and a longitude, as in 47.397,8.545")
