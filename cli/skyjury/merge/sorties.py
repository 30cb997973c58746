"""Finding the logs, and making sure that they are all of one sortie."""

import os
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from fnmatch import fnmatch
from pathlib import Path
from typing import TypeVar

from agentd.basics.errors import InputError, explain
from agentd.basics.start_time import format_start, parse_start
from skyjury.merge.log import Log, NoOpening, Warn

_PATTERN = "flight-*.jsonl"

_K = TypeVar("_K", bound=Hashable)


def logs_of_one_sortie(sources: Sequence[Path], start: str | None, warn: Warn) -> list[Log]:
    logs = _started_at(start, _open_all(sources, warn))
    _refuse_a_mix(logs, "missions", lambda log: log.mission.digest)
    # With the mission and the start time alike, only the roster can make the digests differ.
    _refuse_a_mix(logs, "rosters", lambda log: log.sortie)
    return logs


def grouped(logs: Sequence[Log], key: Callable[[Log], _K]) -> dict[_K, list[Log]]:
    groups: dict[_K, list[Log]] = defaultdict(list)
    for log in logs:
        groups[key(log)].append(log)
    return dict(groups)


def _open_all(sources: Sequence[Path], warn: Warn) -> list[Log]:
    files: dict[str, Path] = {}
    for source in sources:
        for path in _files_in(source, warn):
            files.setdefault(os.path.realpath(path), path)
    logs, unopened = [], []
    for path in files.values():
        try:
            logs.append(Log.open(path))
        except NoOpening as error:
            # Under a log's name it is a casualty of the flight, and under any other a mistake.
            if not fnmatch(path.name, _PATTERN):
                raise
            unopened.append(error)
    if not logs:
        raise unopened[0]
    for casualty in unopened:
        warn(f"left out: {casualty}")
    return logs


def _files_in(source: Path, warn: Warn) -> list[Path]:
    if source.is_file():
        return [source]
    if not source.is_dir():
        problem = "is not a regular file" if source.exists() else "does not exist"
        raise InputError(f"{source} {problem}; name a flight log, or a directory of them")
    if not (found := sorted(_walk(source, warn))):
        raise InputError(f"{source} holds no {_PATTERN}; copy the vehicles' logs into it")
    return found


def _walk(directory: Path, warn: Warn) -> Iterator[Path]:
    for parent, _, names in os.walk(directory, onerror=lambda e: warn(f"cannot read {explain(e)}")):
        paths = (Path(parent, name) for name in names if fnmatch(name, _PATTERN))
        yield from filter(Path.is_file, paths)  # reading a pipe or a device might never end


def _started_at(start: str | None, logs: list[Log]) -> list[Log]:
    sorties = grouped(logs, lambda log: log.start_ns)
    chosen = list(sorties) if start is None else _matching(start, list(sorties))
    if len(chosen) == 1:
        return sorties[chosen[0]]
    problem = "these logs are of several sorties" if chosen else f"no sortie started at {start}"
    listing = [f"  {format_start(ns)}  {_names(sorties[ns])}" for ns in sorted(sorties)]
    raise InputError(f"{problem}; pick one with --start:", *listing)


def _matching(start: str, times: list[int]) -> list[int]:
    """Exactly or, failing that, to the second."""
    try:
        wanted = parse_start(start)
    except ValueError as error:
        raise InputError(f"--start: {error}") from None
    exact = [ns for ns in times if ns // 1000 == wanted // 1000]
    return exact or [ns for ns in times if ns // 10**9 == wanted // 10**9]


def _refuse_a_mix(logs: list[Log], what: str, key: Callable[[Log], Hashable]) -> None:
    if len(groups := grouped(logs, key)) > 1:
        listing = [f"  {_names(group)}" for group in groups.values()]
        raise InputError(
            f"these logs are of {len(groups)} different {what}, one to a line; "
            "merge only those of one:",
            *listing,
        )


def _names(logs: list[Log]) -> str:
    return ", ".join(str(log.path) for log in logs)
