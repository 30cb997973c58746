"""Convictions, by which an agent accuses a subject whatever its beliefs say.

Beliefs choose between the hypotheses, and so know nothing of a traitor that fits none of them, or
that gives itself away on the radio. An agent convicts such a subject on what it has seen or heard
for itself, and names it in its messages. It also convicts a subject that f + 1 distinct peers have
named, since one of them is good, and then names it in turn. So a conviction spreads hop by hop, and
f liars can frame nobody.

A conviction lasts until the operator has its subject judged afresh. It changes no belief.

That a subject fits neither route also shows that no joint hypothesis is true, and the node acts on
that. So this reason replaces any other, and is adopted only if f + 1 peers all give it.
"""

import hashlib
from collections import Counter, defaultdict
from collections.abc import Mapping
from functools import cached_property

from msgspec import Struct

from agentd.agent.report import Grounds
from agentd.mission.model import Mission
from agentd.protocol.convictions import ConvictionReason

_NEITHER = ConvictionReason.NEITHER_ROUTE_FITS


class Conviction(Struct, frozen=True, omit_defaults=True, dict=True):
    """One agent's conviction of one subject. The names of its fields are stored."""

    reason: ConvictionReason
    witnesses: dict[int, ConvictionReason] = {}
    """The peers on whose word it was adopted, if it was, and the reason that each gave."""

    @cached_property
    def description(self) -> str:
        """The reason in words. A liar may have chosen it, so they say who gave it."""
        sources = sorted(peer for peer, why in self.witnesses.items() if why == self.reason)
        if not sources:
            return self.reason.phrase
        noun = "agent" if len(sources) == 1 else "agents"
        return f"{self.reason.phrase}, according to {noun} {', '.join(map(str, sources))}"

    def grounds(self, step: int) -> Grounds:
        return Grounds(step, not self.witnesses, sorted(self.witnesses), self.description)


class Convictions:
    """The convictions that one agent holds, and those that too few of its peers have named."""

    def __init__(self, mission: Mission, agent: int, held: Mapping[int, Conviction] = {}) -> None:
        self._agent = agent
        self._f = mission.spec.inference.f
        self._codec = mission.conviction_codec
        self.held = dict(held)
        """The convictions, by their subjects' ids."""
        # For each subject, this has at most f peers that have named it, and their reasons.
        self._named_by: dict[int, dict[int, ConvictionReason]] = defaultdict(dict)

    @property
    def has_one_on_neither_route(self) -> bool:
        return any(conviction.reason == _NEITHER for conviction in self.held.values())

    def convict(self, subject: int, reason: ConvictionReason) -> None:
        """Convict a subject on this agent's own evidence, if the mission has convictions."""
        if self._codec and self._is_news(subject, reason):
            self._hold(subject, Conviction(reason))

    def receive(self, sender: int, named: Mapping[int, ConvictionReason]) -> None:
        """Take the convictions in a peer's message, and adopt those that f others have named."""
        for subject, reason in named.items():
            if self._is_news(subject, reason):
                witnesses = self._named_by[subject]
                witnesses[sender] = reason
                if len(witnesses) > self._f:
                    others = sorted(why for why in witnesses.values() if why != _NEITHER)
                    [(commonest, _)] = Counter(others or [_NEITHER]).most_common(1)
                    self._hold(subject, Conviction(commonest, witnesses))

    def to_send(self, step: int) -> dict[int, ConvictionReason]:
        """Return the convictions to name in the message of that step.

        If there are too many, each step has a new choice. With a fixed rotation, a peer that is met
        once a lap could get the same ones on every lap.
        """
        subjects = list(self.held)
        if self._codec and len(subjects) > self._codec.max_entries:
            subjects.sort(
                key=lambda j: hashlib.sha256(f"{self._agent} {step} {j}".encode()).digest()
            )
            del subjects[self._codec.max_entries :]
        return {subject: self.held[subject].reason for subject in subjects}

    def forget(self, subject: int) -> None:
        """Drop any conviction of a subject that is to be judged afresh, and all word of one."""
        self.held.pop(subject, None)
        self._named_by.pop(subject, None)

    def drop_witness(self, peer: int) -> None:
        """Stop counting what a peer has said, because its key has been revoked."""
        for witnesses in self._named_by.values():
            witnesses.pop(peer, None)

    def _is_news(self, subject: int, reason: ConvictionReason) -> bool:
        held = self.held.get(subject)
        return held is None or (reason == _NEITHER and held.reason != _NEITHER)

    def _hold(self, subject: int, conviction: Conviction) -> None:
        self.held[subject] = conviction
        self._named_by.pop(subject, None)
