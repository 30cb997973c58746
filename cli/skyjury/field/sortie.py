"""`skyjury sortie`: a new start time, written into configs that are otherwise left as they are."""

import math
import re
import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path

import tomlkit

from agentd.basics.errors import InputError, explain
from agentd.basics.start_time import format_start, parse_start
from agentd.common.files import draft, irregular_kind, real_path
from agentd.common.outputs import read_stamp, stamped
from agentd.config import load_config
from agentd.documents.files import check_readable, read_text
from agentd.runtime.terminal import echo
from skyjury.field.vehicle_state import VehicleState, states_of
from skyjury.output.warnings import warn

_WAIT = re.compile(r"\+\s*(\d{1,6}(?:\.\d+)?)\s*(s|m|min|h|)", re.ASCII | re.IGNORECASE)
_UNIT_SECONDS = {"": 1, "s": 1, "m": 60, "min": 60, "h": 3600}


def start_from(text: str, now_seconds: float | None = None) -> int:
    """Return the Unix nanoseconds of a time, or of a wait from now.

    A wait is rounded up to a whole second, to be easy to pass on. It counts from the system's
    clock unless `now_seconds` is given.
    """
    if wait := _WAIT.fullmatch(text.strip()):
        now_seconds = time.time() if now_seconds is None else now_seconds
        return math.ceil(now_seconds + float(wait[1]) * _UNIT_SECONDS[wait[2].lower()]) * 10**9
    try:
        return parse_start(text)
    except ValueError as error:
        raise InputError(f"start: {error}; a wait such as +90s or +5m will do too") from None


def set_start(start: str, configs: Sequence[Path], *, abandon: bool = False) -> None:
    """Write the start into every config, or into none if one of them may not be changed."""
    for path in configs:
        if kind := irregular_kind(real_path(path)):
            raise InputError(f"{path} is {kind}, and not a config that can be edited")
    loaded = {path: load_config(path) for path in configs}
    for path, config in loaded.items():
        if config.emulator:
            raise InputError(f"{path} has an [emulator], which sets the start itself")
    vehicles = states_of(loaded)
    now_seconds = _team_time(vehicles)
    if now_seconds is None and _WAIT.fullmatch(start.strip()):
        path = next(path for path, vehicle in vehicles.items() if vehicle.now_seconds is None)
        raise InputError(
            f"{path}: its steps follow the autopilot's time, and no daemon here has that yet, so "
            f"{start.strip()} could mean any time; give a time such as 2030-06-01T09:30:00Z"
        )
    start_ns = start_from(start, now_seconds)
    for path, vehicle in vehicles.items():
        if not abandon and loaded[path].start_ns != start_ns and (why := vehicle.in_flight()):
            raise InputError(
                f"{path}: {why}, and a new start would end it and its verdicts; wait, or add "
                "--abandon"
            )
    if now_seconds is not None and start_ns < now_seconds * 1e9:
        warn(f"{format_start(start_ns)} is in the past")
    # A config that is named through a link is edited where it lies, as an editor would do it.
    _rewrite({real_path(path): _edited(path, format_start(start_ns)) for path in configs})
    echo(format_start(start_ns))


def _team_time(vehicles: Mapping[Path, VehicleState]) -> float | None:
    """Return the time by the clock that the steps follow. An autopilot's is the best."""
    on_autopilots = [vehicle for vehicle in vehicles.values() if vehicle.follows_autopilot]
    times = (vehicle.now_seconds for vehicle in on_autopilots or vehicles.values())
    return next((seconds for seconds in times if seconds is not None), None)


def _edited(path: Path, start: str) -> bytes:
    """Return the config with its new start. One that `deploy` wrote still counts as unedited."""
    document = tomlkit.parse(read_text(path))
    document["start"] = tomlkit.value(start)
    data = document.as_string().encode()
    if (stamp := read_stamp(real_path(path))) and stamp.is_unedited:
        data = stamped(stamp.command, data.partition(b"\n")[2])
    check_readable(path, data)
    return data


def _rewrite(files: Mapping[Path, bytes]) -> None:
    """Replace each file all at once, since its daemon may be reading it, and keep its readers."""
    try:
        with ExitStack() as stack:
            drafts = (draft(path, data, like=path.stat()) for path, data in files.items())
            for commit in [stack.enter_context(each) for each in drafts]:
                commit()
    except OSError as error:
        raise InputError(f"cannot write {explain(error)}") from None
