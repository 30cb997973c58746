"""The witness rule's condition: from each source set, evidence spreads to the whole team."""

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from enum import StrEnum

import numpy as np
from numpy.typing import NDArray

from agentd.inference.beliefs import Mask
from agentd.mission.model import Mission

# MERGED:
# What `check` finds.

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


# MERGED:
# The conditions of SDHT and ADHT: each agent keeps hearing enough of every source set.

_STEPS_AT_ONCE = 10_000

Counts = NDArray[np.float32]
"""Whole numbers, but only floats multiply fast."""


def sources_heard(hears: Mask, source_sets: Mask) -> Counts:
    """From listeners × senders to listeners × inboxes × source sets."""
    return np.tensordot(hears.astype(np.float32), source_sets.astype(np.float32), axes=1)


def needs_peers(source_sets: Mask) -> Mask:
    """Agents × inboxes: wherever it is not itself a member of every set."""
    return np.asarray(~source_sets.all(axis=2))


def shortfalls(mission: Mission, contacts: Mask, needed: int) -> Iterator[str]:
    sets = mission.source_sets
    heard = sources_heard(contacts | np.eye(len(contacts), dtype=np.bool_), sets)
    is_short = (heard < needed) & needs_peers(sets)[:, :, np.newaxis]
    for agent, counts, short in zip(mission.ids, heard, is_short, strict=True):
        yield from dict.fromkeys(
            f"agent {agent} hears {counts.flat[n]:.0f} of {sources_of(mission, n)}; "
            f"it needs {needed}"
            for n in np.flatnonzero(short).tolist()
        )


def at_one_step(mission: Mission, contacts: Mask, needed: int, search_steps: int) -> Finding:
    """SDHT must hear an inbox's whole quorum at once."""
    faults, doubts = [], []
    for i, needy in enumerate(needs_peers(mission.source_sets)):
        if not needy.any():
            continue
        senders = [i, *np.flatnonzero(contacts[i]).tolist()]
        cycle = _cycle(mission, senders)
        best = _best_steps(mission, senders, needy, needed, min(cycle, search_steps))
        for inbox in np.flatnonzero(needy & (best.min(axis=1) < needed)).tolist():
            scarcest = sources_of(mission, inbox * best.shape[1] + int(best[inbox].argmin()))
            lack = (
                f"at its best step agent {mission.ids[i]} hears {best[inbox].min():.0f} of "
                f"{scarcest}; SDHT needs {needed} at once"
            )
            if cycle <= search_steps or not mission.spec.radio.uses_distance:
                faults.append(lack)
            else:
                doubts.append(f"{lack} (searched {search_steps:,} of {cycle:,} steps)")
    return Finding(abridged(dict.fromkeys(faults)), abridged(dict.fromkeys(doubts)))


def _cycle(mission: Mission, senders: list[int]) -> int:
    return math.lcm(*(mission.vehicles[mission.ids[k]].planned.period for k in senders))


def _best_steps(
    mission: Mission, senders: list[int], needy: Mask, needed: int, steps: int
) -> Counts:
    """Inboxes × source sets: how many the first sender hears when an inbox's least is greatest."""
    sets = mission.source_sets[senders]
    best, inboxes = np.full(sets.shape[1:], -1, dtype=np.float32), np.arange(sets.shape[1])
    for hears in _occasions(mission, senders, steps):
        heard = sources_heard(hears, sets)
        most = heard[heard.min(axis=2).argmax(axis=0), inboxes]
        is_better = most.min(axis=1) > best.min(axis=1)
        best[is_better] = most[is_better]
        if best[needy].min() >= needed:
            break
    return best


def _occasions(mission: Mission, senders: list[int], steps: int) -> Iterator[Mask]:
    """In batches of occasions × senders: whom the first of them hears, itself included."""
    listener, *_ = ids = [mission.ids[k] for k in senders]
    if schedule := mission.schedule:
        for phase in schedule.phases:
            yield np.isin([ids], [listener, *schedule.senders(listener, phase)])
        return
    if mission.link_table:
        yield np.ones((1, len(ids)), dtype=np.bool_)
        return
    vehicles = [mission.vehicles[k] for k in ids]
    ranges = np.array([[vehicle.radio.cells] for vehicle in vehicles])
    at_once = max(1, min(_STEPS_AT_ONCE, 2**24 // mission.source_sets[0].size))
    for first in range(0, steps, at_once):
        batch = np.arange(first, min(first + at_once, steps))
        tracks = np.array([vehicle.planned.lap_cells_at(batch) for vehicle in vehicles])
        yield vehicles[0].radio.covers(tracks, tracks[0], ranges).T


# MERGED:
# The witness rule's condition: from each source set, evidence spreads to the whole team.


def spread(sources: Mask, contacts: Mask, needed: int) -> tuple[Mask, Counts]:
    """Agents × source sets: who comes to know, and how many of each agent's contacts do.

    An agent joins once that many of its contacts have, since f of those may stay silent.
    """
    knows = sources.reshape(len(sources), -1)
    while True:
        informed = sources_heard(contacts, knows)
        if not (joining := ~knows & (informed >= needed)).any():
            return knows, informed
        knows = knows | joining


def dead_ends(mission: Mission, contacts: Mask, needed: int) -> Iterator[str]:
    """What does not get far is blamed on its sources, and the rest on who is left out."""
    knows, informed = spread(mission.source_sets, contacts, needed)
    sources, is_stuck = mission.source_sets.sum(axis=0).ravel(), _is_stuck(knows)
    yield from dict.fromkeys(
        f"the evidence on {topic(mission, n)} reaches {knows[:, n].sum()} of {len(knows)} agents, "
        f"of which {sources[n]} are its sources; an agent must hear {needed} that have it"
        for n in np.flatnonzero(is_stuck & (sources > 0)).tolist()
    )
    for agent, lacks, counts in zip(mission.ids, ~knows & ~is_stuck, informed, strict=True):
        if missed := {topic(mission, n): counts[n] for n in np.flatnonzero(lacks).tolist()}:
            (name, count), *rest = missed.items()
            more = f", and likewise for {len(rest)} more" if rest else ""
            lack = f"agent {agent} hears {count:.0f} with the evidence on {name}"
            yield f"{lack}; it needs {needed}{more}"


def stragglers(mission: Mission, contacts: Mask, needed: int) -> list[int]:
    """The agents whose routes are to blame, when the subjects are agents."""
    knows, _ = spread(mission.sources, contacts, needed)
    is_stuck = _is_stuck(knows)
    return [mission.ids[n] for n in np.flatnonzero(is_stuck | ~knows[:, ~is_stuck].all(axis=1))]


def _is_stuck(knows: Mask) -> Mask:
    stuck: Mask = 2 * knows.sum(axis=0) <= len(knows)
    return stuck
