"""Who is out there, with which mission and what time, as their beacons tell. No I/O, no clock.

Anyone can replay a beacon. So only one with a later time counts, for as long as such keep coming:
a replay can neither hide a peer that is present, nor make its clock seem to agree with ours.
"""

from collections import deque
from typing import NamedTuple

from agentd.api.status import Difference, Peer
from agentd.wire.beacon import Beacon, read_beacon
from agentd.wire.budget import Budget, Source
from agentd.wire.rejections import Reason, Rejected
from agentd.wire.signing import Roster

HEARD_SECONDS = 10

_STANDS_NS = 3_000_000_000  # then any takes its place, so that a clock that was set back shows
_COMPARED = 3  # the least delayed of so many gives the peer's time


class _Sighting(NamedTuple):
    beacon: Beacon
    heard_ns: int


class Muster:
    """Each call is given `own`, the beacon that we would send now, and a monotonic time."""

    def __init__(self, roster: Roster) -> None:
        self._roster = roster
        self._sightings: dict[int, deque[_Sighting]] = {}
        self._budget, self._budget_second = Budget(frames_per_message=1), 0

    def hear(self, frame: bytes, source: Source, own: Beacon, now_ns: int) -> None:
        """Raises Rejected."""
        if (second := now_ns // 10**9) != self._budget_second:
            self._budget_second = second
            self._budget.renew()
        if not self._budget.allows(source):
            raise Rejected(Reason.FLOOD)
        self._budget.charge(source)
        new = _Sighting(read_beacon(frame, self._roster), now_ns)
        if (sender := new.beacon.sender) == own.sender:
            raise Rejected(Reason.REPLAY)
        recent = self._sightings.get(sender)
        if not recent or now_ns - recent[-1].heard_ns > _STANDS_NS:
            self._sightings[sender] = deque([new], maxlen=_COMPARED)
        elif new.beacon.clock_ns > recent[-1].beacon.clock_ns:
            recent.append(new)
        else:
            return
        self._budget.refund(source, sender, frames=1)

    def peers(self, own: Beacon, now_ns: int) -> list[Peer]:
        """Those heard lately."""
        return [
            Peer(
                id=sender,
                seconds_ago=(now_ns - recent[-1].heard_ns) / 1e9,
                clock_error_seconds=max(_clock_error_ns(s, own, now_ns) for s in recent) / 1e9,
                differs_in=_difference(recent[-1].beacon, own),
            )
            for sender, recent in sorted(self._sightings.items())
            if now_ns - recent[-1].heard_ns <= HEARD_SECONDS * 10**9
        ]


def _clock_error_ns(sighting: _Sighting, own: Beacon, now_ns: int) -> int:
    return sighting.beacon.clock_ns + (now_ns - sighting.heard_ns) - own.clock_ns


def _difference(theirs: Beacon, own: Beacon) -> Difference | None:
    if theirs.mission_tag != own.mission_tag:
        return "mission"
    if theirs.roster_tag != own.roster_tag:
        return "roster"
    return "start" if theirs.start_ns != own.start_ns else None
