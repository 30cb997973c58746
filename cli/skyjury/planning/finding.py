"""What `check` finds."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import StrEnum

from agentd.mission.model import Mission

_MOST_LINES = 300


class Outcome(StrEnum):
    PASS = "pass"
    FAIL = "fail"
    NOT_PROVEN = "not proven"


@dataclass(frozen=True)
class Finding:
    faults: list[str] = field(default_factory=list)
    """What is certainly missing, the most general first."""
    doubts: list[str] = field(default_factory=list)
    """What could be neither shown nor ruled out."""

    @property
    def outcome(self) -> Outcome:
        if self.faults:
            return Outcome.FAIL
        return Outcome.NOT_PROVEN if self.doubts else Outcome.PASS


def abridged(lines: Iterable[str]) -> list[str]:
    """A large team could have a million."""
    first = list(itertools.islice(lines, _MOST_LINES + 1))
    return first if len(first) <= _MOST_LINES else [*first[:_MOST_LINES], "and more"]


def topic(mission: Mission, source_set: int) -> str:
    """What the members of one of the mission's source sets can tell. Sets count across inboxes."""
    names = list(mission.problem.subjects.values())
    if not mission.spec.problem:
        return names[source_set]
    first, other = divmod(source_set, len(names) - 1)
    one, another = sorted([first, other + (other >= first)])
    return f'"{names[one]}" against "{names[another]}"'


def sources_of(mission: Mission, source_set: int) -> str:
    name = topic(mission, source_set)
    return f"the sources for {name}" if mission.spec.problem else f"{name}'s sources"
