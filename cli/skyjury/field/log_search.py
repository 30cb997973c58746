"""Finding the logs, and choosing those of one sortie.

Any file may be a traitor's, so none may decide which sortie, mission or roster is merged. What
does not belong is left out with a warning. If that cannot be told, the user is asked to choose.
"""

import os
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from fnmatch import fnmatch
from pathlib import Path
from typing import TypeVar

from agentd.common.errors import InputError, explain
from agentd.common.start_time import format_start, parse_start
from agentd.protocol.frames import Roster
from skyjury.field.flight_logs import Log, Warn

_PATTERN = "flight-*.jsonl"

_K = TypeVar("_K", bound=Hashable)


def logs_of_one_sortie(
    sources: Sequence[Path], start: str | None, trusted: Roster | None, warn: Warn
) -> list[Log]:
    """With a `trusted` roster, each signed log that is returned has its agent's key in it."""
    opened, unopened = _open_all(sources, warn)
    if not opened:
        raise next(iter(unopened.values()))
    if not (believed := [log for log in opened if _has_trusted_key(log, trusted, warn)]):
        raise InputError(
            "no log is signed by its agent's key in --roster; give the roster of their sortie"
        )
    logs = _choose(_started_at(start, believed), start, bool(trusted), warn)
    signed = next((log for log in logs if log.key), None)
    for path, error in unopened.items():
        if not (log := signed and signed.of_same_sortie(path)):
            # Under a log's name it is a casualty of the flight, and under any other a mistake.
            if not fnmatch(path.name, _PATTERN):
                raise error
            warn(f"left out: {error}")
        elif _has_trusted_key(log, trusted, warn):
            logs.append(log)
    return logs


def grouped(logs: Sequence[Log], key: Callable[[Log], _K]) -> dict[_K, list[Log]]:
    groups: dict[_K, list[Log]] = defaultdict(list)
    for log in logs:
        groups[key(log)].append(log)
    return dict(groups)


def _open_all(sources: Sequence[Path], warn: Warn) -> tuple[list[Log], dict[Path, InputError]]:
    """Return the logs, and why each other file cannot be opened as one."""
    files: dict[str, Path] = {}
    for source in sources:
        for path in _files_in(source, warn):
            files.setdefault(os.path.realpath(path), path)
    logs, unopened = [], {}
    for path in files.values():
        try:
            logs.append(Log.open(path))
        except InputError as error:
            unopened[path] = error
    return logs, unopened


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


def _has_trusted_key(log: Log, trusted: Roster | None, warn: Warn) -> bool:
    """Return False, with a warning, if the log is signed by a key that is not its agent's."""
    if trusted is None or log.key is None or log.key == trusted.agents.get(log.agent):
        return True
    warn(
        f"left out: {log.path} says that it is agent {log.agent}'s, but is not signed by that "
        "agent's key in --roster"
    )
    return False


def _started_at(start: str | None, logs: list[Log]) -> list[Log]:
    """Return the logs that started in the same second as `start`, if it is given."""
    if start is None:
        return logs
    if chosen := [log for log in logs if log.start_ns // 10**9 == _parse(start) // 10**9]:
        return chosen
    raise InputError(f"no sortie started at {start}; pick one with --start:", *_by_start(logs))


def _parse(start: str) -> int:
    try:
        return parse_start(start)
    except ValueError as error:
        raise InputError(f"--start: {error}") from None


def _choose(logs: list[Log], start: str | None, has_roster: bool, warn: Warn) -> list[Log]:
    """Return the logs of the one sortie that has the best support, or refuse to choose."""

    def rank(group: list[Log]) -> tuple[int, bool]:
        is_exact = start is not None and group[0].start_ns // 1000 == _parse(start) // 1000
        return _support(group, has_roster), is_exact

    groups = grouped(logs, lambda log: (log.start_ns, log.mission.digest, log.sortie))
    chosen, *others = sorted(groups.values(), key=rank, reverse=True)
    if rivals := [log for group in others if rank(group) == rank(chosen) for log in group]:
        raise _cannot_choose([*chosen, *rivals])
    for log in (log for group in others for log in group):
        warn(f"left out: {log.path} {_difference(log, chosen[0])}")
    return chosen


def _support(group: list[Log], has_roster: bool) -> int:
    """Return how hard these logs of one sortie would be for one traitor to make, from 0 to 2.

    Their number counts no further than two, since a traitor can write as many as it likes. With
    no trusted roster a signature counts for nothing, since it can invent a roster too.
    """
    verified = {log.agent for log in group if log.key and has_roster}
    if len(verified) > 1:
        return 2
    return 1 if verified or len({log.agent for log in group}) > 1 else 0


def _difference(log: Log, chosen: Log) -> str:
    if log.start_ns != chosen.start_ns:
        return (
            f"is of the sortie of {format_start(log.start_ns)}, not that of "
            f"{format_start(chosen.start_ns)}; to merge it instead, use --start"
        )
    what = "roster" if log.mission.digest == chosen.mission.digest else "mission"
    return f"says that it is agent {log.agent}'s, but has another {what} than {chosen.path}"


def _cannot_choose(logs: list[Log]) -> InputError:
    if len(listing := _by_start(logs)) > 1:
        return InputError("these logs are of several sorties; pick one with --start:", *listing)
    groups: list[list[Log]] = [*grouped(logs, lambda log: log.mission.digest).values()]
    what, remedy = "missions", "merge only those of one"
    if len(groups) == 1:
        groups = [*grouped(logs, lambda log: log.sortie).values()]
        what, remedy = "rosters", f"give the team's with --roster, or {remedy}"
    return InputError(
        f"these logs are of {len(groups)} different {what}, one to a line; {remedy}:",
        *(f"  {_names(group)}" for group in groups),
    )


def _by_start(logs: list[Log]) -> list[str]:
    sorties = grouped(logs, lambda log: log.start_ns)
    return [f"  {format_start(ns)}  {_names(sorties[ns])}" for ns in sorted(sorties)]


def _names(logs: list[Log]) -> str:
    return ", ".join(str(log.path) for log in logs)
