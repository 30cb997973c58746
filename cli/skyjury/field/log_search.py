"""Finding flight logs, and choosing those that speak for each agent of one sortie.

Any file may be a traitor's, so none may decide which sortie, mission or roster is merged. What
does not belong is left out with a warning. If that cannot be told, the user is asked to choose.
"""

import os
from collections import defaultdict, deque
from collections.abc import Callable, Hashable, Iterator, Sequence
from fnmatch import fnmatch
from pathlib import Path
from typing import TypeVar

from agentd.common.errors import InputError, explain
from agentd.common.outputs import Warn, checksum_of
from agentd.common.start_time import format_start, parse_start
from agentd.protocol.frames import Roster
from skyjury.field.flight_logs import LogFile, LogReader, contradiction, steps_together

_PATTERN = "flight-*.jsonl"

_K = TypeVar("_K", bound=Hashable)


def logs_of_one_sortie(
    sources: Sequence[Path], start: str | None, trusted: Roster | None, warn: Warn
) -> list[LogFile]:
    """Return the logs of one sortie. Each that is signed has its key in any `trusted` roster."""
    opened, unopened = _open_all(sources, warn)
    if not opened:
        raise next(iter(unopened.values()))
    believed = [log for log in opened if _has_trusted_key(log, trusted, warn)]
    if not believed:
        raise InputError(
            "no log is signed by its agent's key in --roster; give the roster of their sortie"
        )
    logs = _choose(_started_at(start, believed), start, bool(trusted), warn)
    signed = next((log for log in logs if log.key), None)
    for path, error in unopened.items():
        log = signed.of_same_sortie(path) if signed else None
        if log is None:
            # A file with a log's name may have been damaged in flight. Any other is a mistake.
            if not fnmatch(path.name, _PATTERN):
                raise error
            warn(f"left out: {error}")
        elif _has_trusted_key(log, trusted, warn):
            logs.append(log)
    return logs


def logs_by_agent(logs: list[LogFile], warn: Warn) -> dict[int, list[LogFile]]:
    """Return the logs that have steps and may speak for each agent, in order of id."""
    empty = [log for log in logs if next(LogReader(log).steps(), None) is None]
    for log in empty:
        list(LogReader(log, warn).steps())  # Its warnings say why.
    if len(empty) == len(logs):
        raise InputError(
            f"no step can be read from {_names(logs)}; name logs of a sortie that has been flown"
        )
    for log in empty:
        warn(f"left out: no step can be read from {log.path}")
    # A signed log with no step still shows that an unsigned one is not its agent's.
    groups = _grouped([log for log in logs if log.key or log not in empty], lambda log: log.agent)
    by_agent = {}
    for agent in sorted(groups):
        if copies := [log for log in _usable_copies(groups[agent], warn) if log not in empty]:
            by_agent[agent] = copies
    if not by_agent:
        raise InputError("every log has been left out; see the warnings above")
    return by_agent


def _usable_copies(logs: list[LogFile], warn: Warn) -> list[LogFile]:
    """Return those of one agent's logs that may speak for it, with the most complete first.

    Several logs may be copies or parts of one, and a traitor may have made some of them. Once the
    agent has signed a log, no unsigned one counts, unless that log says that it continues it.
    """
    if signed := [log for log in logs if log.key]:
        continued = {log.continues for log in signed}
        strays = [log for log in logs if not log.key and checksum_of(log.path) not in continued]
        for log in strays:
            warn(
                f"left out: {log.path} says that it is agent {log.agent}'s, but is unsigned, "
                f"and that agent has signed {signed[0].path}"
            )
        logs = [log for log in logs if log not in strays]
    elif len(logs) > 1:
        for copies in steps_together(LogReader(log).steps() for log in logs):
            if difference := contradiction(copies):
                hint = "neither is signed, so name only the one that you trust"
                warn(f"left out: {difference}; {hint}")
                return []
    return sorted(logs, key=_incompleteness) if len(logs) > 1 else logs


def _incompleteness(log: LogFile) -> tuple[int, int]:
    reader = LogReader(log)
    deque(reader.steps(), maxlen=0)  # This reads to the end and keeps nothing.
    return -reader.sound_entries, reader.damaged_lines


def _grouped(logs: Sequence[LogFile], key: Callable[[LogFile], _K]) -> dict[_K, list[LogFile]]:
    groups: dict[_K, list[LogFile]] = defaultdict(list)
    for log in logs:
        groups[key(log)].append(log)
    return dict(groups)


def _open_all(sources: Sequence[Path], warn: Warn) -> tuple[list[LogFile], dict[Path, InputError]]:
    """Return the logs, and why each other file cannot be opened as one."""
    files: dict[str, Path] = {}
    for source in sources:
        for path in _files_in(source, warn):
            files.setdefault(os.path.realpath(path), path)
    logs, unopened = [], {}
    for path in files.values():
        try:
            logs.append(LogFile.open(path))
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
        yield from filter(Path.is_file, paths)  # Reading a pipe or a device might never end.


def _has_trusted_key(log: LogFile, trusted: Roster | None, warn: Warn) -> bool:
    """Return False, with a warning, if the log is signed by a key that is not its agent's."""
    if trusted is None or log.key is None or log.key == trusted.agents.get(log.agent):
        return True
    warn(
        f"left out: {log.path} says that it is agent {log.agent}'s, but is not signed by that "
        "agent's key in --roster"
    )
    return False


def _started_at(start: str | None, logs: list[LogFile]) -> list[LogFile]:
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


def _choose(logs: list[LogFile], start: str | None, has_roster: bool, warn: Warn) -> list[LogFile]:
    """Return the logs of the one sortie that has the best support, or refuse to choose."""

    def rank(group: list[LogFile]) -> tuple[int, bool]:
        is_exact = start is not None and group[0].start_ns // 1000 == _parse(start) // 1000
        return _support(group, has_roster), is_exact

    groups = _grouped(logs, lambda log: (log.start_ns, log.mission.digest, log.sortie))
    chosen, *others = sorted(groups.values(), key=rank, reverse=True)
    if rivals := [log for group in others if rank(group) == rank(chosen) for log in group]:
        raise _cannot_choose([*chosen, *rivals])
    for log in (log for group in others for log in group):
        warn(f"left out: {log.path} {_difference(log, chosen[0])}")
    return chosen


def _support(group: list[LogFile], has_roster: bool) -> int:
    """Return how hard these logs of one sortie would be for one traitor to make, from 0 to 2.

    Their number counts no further than two, since a traitor can write as many as it likes. With
    no trusted roster a signature counts for nothing, since it can invent a roster too.
    """
    verified = {log.agent for log in group if log.key and has_roster}
    if len(verified) > 1:
        return 2
    return 1 if verified or len({log.agent for log in group}) > 1 else 0


def _difference(log: LogFile, chosen: LogFile) -> str:
    if log.start_ns != chosen.start_ns:
        return (
            f"is of the sortie of {format_start(log.start_ns)}, not that of "
            f"{format_start(chosen.start_ns)}; to merge it instead, use --start"
        )
    what = "roster" if log.mission.digest == chosen.mission.digest else "mission"
    return f"says that it is agent {log.agent}'s, but has another {what} than {chosen.path}"


def _cannot_choose(logs: list[LogFile]) -> InputError:
    if len(listing := _by_start(logs)) > 1:
        return InputError("these logs are of several sorties; pick one with --start:", *listing)
    groups: list[list[LogFile]] = [*_grouped(logs, lambda log: log.mission.digest).values()]
    what = "missions"
    hint = "merge only those of one"
    if len(groups) == 1:
        groups = [*_grouped(logs, lambda log: log.sortie).values()]
        what = "rosters"
        hint = f"give the team's with --roster, or {hint}"
    return InputError(
        f"these logs are of {len(groups)} different {what}, one to a line; {hint}:",
        *(f"  {_names(group)}" for group in groups),
    )


def _by_start(logs: list[LogFile]) -> list[str]:
    sorties = _grouped(logs, lambda log: log.start_ns)
    return [f"  {format_start(ns)}  {_names(sorties[ns])}" for ns in sorted(sorties)]


def _names(logs: list[LogFile]) -> str:
    return ", ".join(str(log.path) for log in logs)
