"""The witness rule's condition: from each source set, evidence spreads to the whole team."""

from collections.abc import Iterator

import numpy as np

from agentd.inference.beliefs import Mask
from agentd.mission.model import Mission
from skyjury.planning.finding import topic
from skyjury.planning.quorums import Counts, sources_heard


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
