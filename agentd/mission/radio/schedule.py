"""Who hears whom by a timetable that repeats, in place of radio ranges."""

import bisect
import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Annotated

from msgspec import Meta

from agentd.documents.schema import Key, Table
from agentd.mission.limits import MAX_STEPS, AgentId


class PhaseSpec(Table, frozen=True, kw_only=True):
    steps: Annotated[int, Meta(ge=1, le=MAX_STEPS)] = 1
    groups: tuple[tuple[AgentId, ...], ...] = ()
    """In each, everyone hears everyone."""
    links: tuple[tuple[AgentId, AgentId], ...] = ()
    """One way: a sender, and its listener."""

    def agents(self) -> Iterator[tuple[Key, int]]:
        for name, lists in ("groups", self.groups), ("links", self.links):
            for n, members in enumerate(lists):
                yield from (((name, n, m), agent) for m, agent in enumerate(members))


class Schedule:
    def __init__(self, phases: Sequence[PhaseSpec]) -> None:
        self._ends = list(itertools.accumulate(phase.steps for phase in phases))
        self._audiences = [_audiences(phase) for phase in phases]
        self.phases = range(len(phases))

    def phase_at(self, step: int) -> int:
        """The first begins at step 1."""
        return bisect.bisect(self._ends, (step - 1) % self._ends[-1])

    def listeners(self, sender: int, phase: int) -> list[int]:
        """In order of id."""
        return sorted(set().union(*self._audiences[phase].get(sender, ())) - {sender})

    def senders(self, listener: int, phase: int) -> list[int]:
        audiences = self._audiences[phase].items()
        return [
            k for k, groups in audiences if k != listener and any(listener in g for g in groups)
        ]


def _audiences(phase: PhaseSpec) -> dict[int, list[frozenset[int]]]:
    """By sender. A group is shared among its members, or a large one would take its square."""
    audiences = defaultdict(list)
    for group in map(frozenset, phase.groups):
        for sender in group:
            audiences[sender].append(group)
    for sender, listener in phase.links:
        audiences[sender].append(frozenset([listener]))
    return dict(audiences)
