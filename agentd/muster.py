"""Who is out there, with which mission and what time, as their beacons tell. No I/O, no clock.

Anyone can replay a beacon. So of each peer's recent beacons, the one that agrees best with us
stands: a replay cannot hide a peer that is present and well.
"""

from typing import NamedTuple

from agentd.status import Difference, Peer
from agentd.wire.beacon import Beacon, read_beacon
from agentd.wire.budget import Budget, Source
from agentd.wire.rejections import Reason, Rejected
from agentd.wire.signing import Roster

HEARD_SECONDS = 10

_STANDS_NS = 3_000_000_000  # then a worse one takes its place, so that a real change shows


class _Sighting(NamedTuple):
    beacon: Beacon
    heard_ns: int


class Muster:
    """Each call is given `own`, the beacon that we would send now, and a monotonic time."""

    def __init__(self, roster: Roster, tolerance_ns: int) -> None:
        self._roster, self._tolerance_ns = roster, tolerance_ns
        self._sightings: dict[int, _Sighting] = {}
        self._budget, self._budget_second = Budget(frames_per_message=1), 0

    def hear(self, frame: bytes, source: Source, own: Beacon, now_ns: int) -> None:
        """Raises Rejected."""
        if (second := now_ns // 10**9) != self._budget_second:
            self._budget_second = second
            self._budget.renew()
        if not self._budget.charge(source):
            raise Rejected(Reason.FLOOD)
        new = _Sighting(read_beacon(frame, self._roster), now_ns)
        if (sender := new.beacon.sender) == own.sender:
            raise Rejected(Reason.REPLAY)
        old = self._sightings.get(sender)
        if old is None or new.beacon.clock_ns > old.beacon.clock_ns:
            self._budget.refund(source, sender)
        if (
            old is None
            or now_ns - old.heard_ns > _STANDS_NS
            or self._discord(new, own, now_ns) <= self._discord(old, own, now_ns)
        ):
            self._sightings[sender] = new

    def peers(self, own: Beacon, now_ns: int) -> list[Peer]:
        """Those heard lately."""
        return [
            Peer(
                id=sender,
                seconds_ago=(now_ns - sighting.heard_ns) / 1e9,
                clock_error_seconds=_clock_error_ns(sighting, own, now_ns) / 1e9,
                differs_in=_difference(sighting.beacon, own),
            )
            for sender, sighting in sorted(self._sightings.items())
            if now_ns - sighting.heard_ns <= HEARD_SECONDS * 10**9
        ]

    def _discord(self, sighting: _Sighting, own: Beacon, now_ns: int) -> tuple[bool, int]:
        error_ns = abs(_clock_error_ns(sighting, own, now_ns))
        return _difference(sighting.beacon, own) is not None, max(error_ns, self._tolerance_ns)


def _clock_error_ns(sighting: _Sighting, own: Beacon, now_ns: int) -> int:
    return sighting.beacon.clock_ns + (now_ns - sighting.heard_ns) - own.clock_ns


def _difference(theirs: Beacon, own: Beacon) -> Difference | None:
    if theirs.mission_tag != own.mission_tag:
        return "mission"
    if theirs.roster_tag != own.roster_tag:
        return "roster"
    return "start" if theirs.start_ns != own.start_ns else None
