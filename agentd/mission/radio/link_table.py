"""Links that somebody measured, in place of a model of how far a radio carries."""

import bisect
from collections import defaultdict
from collections.abc import Sequence

from agentd.documents.schema import BadKey, Table
from agentd.mission.limits import AgentId, Milliseconds, Probability, Seconds


class LinkSpec(Table, frozen=True, kw_only=True):
    """One way. It holds from its time until the next row for the same pair."""

    sender: AgentId
    listener: AgentId
    loss: Probability = 0.0
    delay_ms: Milliseconds = 0.0
    seconds: Seconds = 0.0

    def __post_init__(self) -> None:
        if self.sender == self.listener:
            raise BadKey(("listener",), f"{self.sender} is its sender too; remove this link")


def check_once_each(links: Sequence[LinkSpec]) -> None:
    seen = set()
    for n, link in enumerate(links):
        if (identity := (link.sender, link.listener, link.seconds)) in seen:
            problem = f"the link from {link.sender} to {link.listener} is given twice"
            raise BadKey(("links", n), f"{problem}; remove one, or give it a later `seconds`")
        seen.add(identity)


class LinkTable:
    def __init__(self, links: Sequence[LinkSpec]) -> None:
        self._rows: dict[int, dict[int, list[LinkSpec]]] = defaultdict(dict)
        for link in sorted(links, key=_since_ns):
            self._rows[link.sender].setdefault(link.listener, []).append(link)

    def links_from(self, sender: int, at_ns: int) -> list[LinkSpec]:
        """Those in force. One that loses everything is no link."""
        in_force = (
            rows[later - 1]
            for rows in self._rows.get(sender, {}).values()
            if (later := bisect.bisect(rows, at_ns, key=_since_ns))
        )
        return [link for link in in_force if link.loss < 1]

    def lasting_senders(self, listener: int) -> list[int]:
        """Those that it hears once the table has run out."""
        rows = ((sender, links.get(listener)) for sender, links in self._rows.items())
        return [sender for sender, links in rows if links and links[-1].loss < 1]


def _since_ns(link: LinkSpec) -> int:
    return round(link.seconds * 1e9)
