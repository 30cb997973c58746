"""SDHT and ADHT: how an agent's actual belief follows from its local belief and its peers'.

Both cap the local belief with what the agent has reason to trust, and normalise:

    case one   the inbox holds a quorum of every source set: the cap is the rule's fusion of it
    case two   it does not: the cap is the agent's own previous actual belief

They differ only in how long the inbox is kept. See sections III to V of Wu, Carr, Bharadwaj, Xu
and Topcu, "Byzantine-Resilient Distributed Hypothesis Testing With Time-Varying Network Topology".
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from agentd.inference.beliefs import Logs, Mask, normalised
from agentd.inference.inbox import Inbox
from agentd.inference.rules import Rule


class Update(NamedTuple):
    actual_belief: Logs
    case_one: int = 0
    """How many inboxes held a quorum."""
    collapsed: int = 0
    """How many tests were capped to zero everywhere, which takes a broken assumption."""
    advice: Mapping[int, Logs] | None = None
    """The peers' beliefs that went into it, by sender."""
    evidence: Logs | None = None
    """What the witness rule shares in place of the actual belief."""


class Algorithm(ABC):
    """In each step: `hear` any number of times, and then `update`."""

    @abstractmethod
    def hear(self, sender: int, belief: Logs) -> None: ...

    @abstractmethod
    def update(self, local_belief: Logs) -> Update: ...


class Adht(Algorithm):
    """Asynchronous: beliefs gather in the inbox over many steps, until case one uses them."""

    def __init__(self, agent: int, prior: Logs, sources: Mask, rule: Rule) -> None:
        self._agent = agent
        self._actual_belief = prior
        self._inbox = Inbox(sources)
        self._rule = rule

    def hear(self, sender: int, belief: Logs) -> None:
        self._inbox.put(sender, belief)

    def update(self, local_belief: Logs) -> Update:
        self._inbox.put(self._agent, self._actual_belief)
        cap, advice = self._actual_belief, None
        case_one = self._inbox.has_quorum(self._rule.quorum)
        if quorate := int(np.count_nonzero(case_one)):
            advice = self._inbox.besides(self._agent)
            cap = _in_place_of(cap, case_one, self._rule.cap(self._inbox, case_one))
        self._actual_belief, collapsed = normalised(np.minimum(cap, local_belief), local_belief)
        return Update(self._actual_belief, quorate, collapsed, advice)


class Sdht(Adht):
    """Synchronous: the quorum must be heard within a single step."""

    def update(self, local_belief: Logs) -> Update:
        update = super().update(local_belief)
        self._inbox.clear()
        return update


def _in_place_of(belief: Logs, shares: Mask, fused: Logs) -> Logs:
    if len(fused) == len(shares):
        return fused.reshape(belief.shape)
    cap = belief.copy()
    cap.reshape(len(shares), -1)[shares] = fused
    return cap


ALGORITHMS = {"sdht": Sdht, "adht": Adht}
