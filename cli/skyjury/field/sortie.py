"""`skyjury sortie`: a new start time, written into configs that are otherwise left as they are."""

import math
import re
import time
import tomllib
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from agentd.basics.errors import InputError
from agentd.basics.start_time import format_start, parse_start
from agentd.common.files import write_file
from agentd.config import DaemonConfig, load_config, load_mission
from agentd.documents.files import read_text
from agentd.runtime.terminal import echo
from skyjury.output.warnings import warn

_WAIT = re.compile(r"\+\s*(\d{1,6}(?:\.\d+)?)\s*(s|m|min|h|)", re.ASCII | re.IGNORECASE)
_UNIT_SECONDS = {"": 1, "s": 1, "m": 60, "min": 60, "h": 3600}
_START_LINE = re.compile(
    r"""^([ \t]*["']?start["']?[ \t]*=[ \t]*)[^#\n]*?([ \t]*(?:#.*)?)$""", re.M
)
_AGENT_LINE = re.compile(r"""^[ \t]*["']?agent["']?[ \t]*=""", re.M)


def start_from(text: str) -> int:
    """A time, or a wait from now. A wait is rounded up to a whole second, to be easy to pass on."""
    if wait := _WAIT.fullmatch(text.strip()):
        return math.ceil(time.time() + float(wait[1]) * _UNIT_SECONDS[wait[2].lower()]) * 10**9
    try:
        return parse_start(text)
    except ValueError as error:
        raise InputError(f"start: {error}; a wait such as +90s or +5m will do too") from None


def set_start(start: str, configs: Sequence[Path], *, abandon: bool = False) -> None:
    """No config is changed unless all may be."""
    loaded, start_ns = {path: load_config(path) for path in configs}, start_from(start)
    for path, config in loaded.items():
        if config.emulator:
            raise InputError(f"{path} has an [emulator], which sets the start itself")
        if not abandon and config.start_ns != start_ns and (left := _seconds_left(config, path)):
            raise InputError(
                f"{path}: its sortie is in flight for another {left:,} s, and a new start would "
                "end it and its verdicts; wait, or add --abandon"
            )
    if start_ns < time.time_ns():
        warn(f"{format_start(start_ns)} is in the past")
    for path, text in [(path, _edited(path, format_start(start_ns))) for path in configs]:
        _rewrite(path.resolve(), text)
    echo(format_start(start_ns))


def _seconds_left(config: DaemonConfig, path: Path) -> int:
    """Of a sortie that has begun. A config that is away from its mission has no daemon flying."""
    if config.start_ns is None or (flown := time.time() - config.start_ns / 1e9) < 0:
        return 0
    try:
        mission = load_mission(path.parent / config.mission)
    except InputError:
        return 0
    return max(0, math.ceil(mission.steps * mission.step_seconds - flown))


def _edited(path: Path, start: str) -> str:
    """The patterns know lines and not TOML, so a string of several lines can mislead them."""
    old = read_text(path)
    new = _with_start(old, start)
    with suppress(ValueError):
        if tomllib.loads(new) == tomllib.loads(old) | tomllib.loads(f"start = {start}"):
            return new
    raise InputError(f"{path}: cannot tell where its start belongs; set start = {start} by hand")


def _with_start(config: str, start: str) -> str:
    if _START_LINE.search(config):
        return _START_LINE.sub(rf"\g<1>{start}\g<2>", config, count=1)
    return _AGENT_LINE.sub(rf"start = {start}\n\g<0>", config, count=1)


def _rewrite(path: Path, text: str) -> None:
    """All at once, since its daemon may be reading it, and for the same readers as before."""
    try:
        write_file(path, text.encode(), like=path.stat())
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
