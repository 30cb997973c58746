"""Go or no-go in the field, on position, clock, mission and peers. No I/O, no clock."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from operator import sub
from typing import NamedTuple

from agentd.common.defaults import TOLERANCE_STEPS
from agentd.common.geometry import Cell, Position
from agentd.common.start_time import format_start
from agentd.daemon.status import Check, Difference, Peer, Phase, Readiness
from agentd.mission.model import Mission
from agentd.mission.plugins import quorum_of
from agentd.protocol.frames import Reason, Rejected, Roster
from agentd.protocol.messages import Beacon, read_beacon
from agentd.protocol.receiver import SourceAddress, SourceRateLimit

# MERGED:
# Who is out there, with which mission and what time, as their beacons tell. No I/O, no clock.
#
# Anyone can replay a beacon. So only one with a later time counts, for as long as such keep coming:
# a replay can neither hide a peer that is present, nor make its clock seem to agree with ours.

HEARD_SECONDS = 10

_STANDS_NS = 3_000_000_000  # then any takes its place, so that a clock that was set back shows
_COMPARED = 3  # the least delayed of so many gives the peer's time


class _Sighting(NamedTuple):
    beacon: Beacon
    heard_ns: int


class PeerTable:
    """Each call is given `own`, the beacon that we would send now, and a monotonic time."""

    def __init__(self, roster: Roster) -> None:
        self._roster = roster
        self._sightings: dict[int, deque[_Sighting]] = {}
        self._budget, self._budget_second = SourceRateLimit(frames_per_message=1), 0

    def hear(self, frame: bytes, source: SourceAddress, own: Beacon, now_ns: int) -> None:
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


# MERGED:
# Go or no-go in the field, on position, clock, mission and peers. No I/O, no clock.

_FRESH_SECONDS, _FRESH_STEPS = 2.0, 2
_FRESH_POSITION = Check(True, "it is fresh")

DIFFERENCES: dict[Difference, str] = {
    "mission": "a different mission file",
    "roster": "a different roster",
    "start": "a different start time",
}

IMPOSSIBLE_READINGS = (
    "the sensor has given readings that the mission's model of it rules out, so verdicts may be "
    "wrong; see sensor.miss and sensor.clutter"
)
NO_AUTOPILOT_TIME = "the autopilot has not given the time, which it gets from GPS"


@dataclass(frozen=True, kw_only=True)
class ReadinessInputs:
    mission: Mission
    agent: int
    phase: Phase
    start_ns: int | None
    now_ns: int
    jump_ns: int
    peers: list[Peer]
    position: Cell | None
    navigation: Position | None = None
    position_age_seconds: float
    readings_age_seconds: float
    impossible_readings: int = 0
    link_faults: Sequence[str] = ()
    position_fault: str | None = None
    """Why its autopilot gives none."""
    clock_name: str = "the system's"
    has_the_time: bool = True
    spoilt_start_ns: int | None = None

    def condition(self) -> Readiness:
        checks = {
            "position": self._position(),
            "clock": self._clock(),
            "mission": self._mission(),
            "peers": self._peers(),
        }
        return Readiness(
            checks=checks,
            warnings=list(self._warnings()),
            peers=self.peers,
            position=self.position,
            position_metres=self.navigation and self.navigation.rounded(),
            time=self.now_ns / 1e9,
        )

    @property
    def _fresh_seconds(self) -> float:
        return max(_FRESH_SECONDS, _FRESH_STEPS * self.mission.spec.step_seconds)

    def _warnings(self) -> Iterator[str]:
        spec = self.mission.spec
        if (spec.sensor or spec.problem) and self.readings_age_seconds > self._fresh_seconds:
            yield "the sensor is silent"
        if self.impossible_readings:
            yield IMPOSSIBLE_READINGS
        yield from self.link_faults

    def _position(self) -> Check:
        """Anyone may read the checks, so the detail never says where the vehicle is."""
        if self.position is None and self.navigation is None:
            return Check(False, self.position_fault or "none has been given")
        if self.position_age_seconds > self._fresh_seconds:
            age = f"the last is {self.position_age_seconds:.0f} s old"
            return Check(False, ": ".join(filter(None, [age, self.position_fault])))
        if self.navigation:
            return self._position_on_a_flight(self.navigation)
        assert self.position is not None
        start = self.mission.vehicles[self.agent].planned.at(0)
        cells = max(map(abs, map(sub, self.position, start)))
        if self.phase == "waiting" and cells > self.mission.spec.inference.slack.cells:
            away = "1 cell" if cells == 1 else f"{cells:,} cells"
            return Check(False, f"{away} from the start of its route")
        return _FRESH_POSITION

    def _position_on_a_flight(self, position: Position) -> Check:
        corridor = self.mission.corridors[self.agent]
        metres = math.dist(position[:2], corridor.home[:2])
        detail, allowed = f"{metres:,.0f} m from its home", corridor.home.radius + corridor.width
        if self.phase == "waiting" and metres > allowed:
            return Check(False, f"{detail}, and it must launch within {allowed:,.0f} m")
        return _FRESH_POSITION

    def _clock(self) -> Check:
        """A liar can show any time, so it takes f + 1 peers, or all, to fault ours."""
        tolerance = TOLERANCE_STEPS * self.mission.spec.step_seconds
        if not self.has_the_time:
            return Check(False, NO_AUTOPILOT_TIME)
        if abs(jump := self.jump_ns / 1e9) > tolerance:
            return Check(
                False, f"{self.clock_name} clock has jumped by {jump:+.3g} s, and is ignored"
            )
        if not self.peers:
            return Check(False, "no peer has been heard to compare it with")
        errors = sorted((peer.clock_error_seconds for peer in self.peers), key=abs, reverse=True)
        error = errors[min(self.mission.spec.inference.f, len(errors) - 1)]
        if abs(error) > tolerance:
            way = "behind" if error > 0 else "ahead of"
            return Check(False, f"{abs(error):.3g} s {way} its peers; {tolerance:g} s is tolerated")
        return Check(True, f"within {tolerance:g} s of its peers")

    def _mission(self) -> Check:
        others = [
            f"agent {p.id} has {DIFFERENCES[p.differs_in]}" for p in self.peers if p.differs_in
        ]
        if self.start_ns is None:
            return Check(False, "no start time is set")
        if self.start_ns == self.spoilt_start_ns:
            problem = "a wrong clock had it send messages for this sortie, which could be replayed"
            return Check(False, f"{problem}; set another start time")
        if others:
            return Check(False, "; ".join(others))
        if self.phase == "finished":
            return Check(False, f"the sortie of {format_start(self.start_ns)} is over")
        return Check(True, f"starts at {format_start(self.start_ns)}")

    def _peers(self) -> Check:
        inference, others = self.mission.spec.inference, len(self.mission.ids) - 1
        # The witness rule needs f + 1 others, and a quorum counts the agent itself.
        quorum = inference.f + 2 if inference.algorithm == "witness" else quorum_of(inference)
        needed = min(others, max(1, quorum - 1))
        heard = sum(peer.differs_in is None for peer in self.peers)
        detail = f"{heard} of {others} heard in the last {HEARD_SECONDS} s"
        return Check(True, detail) if heard >= needed else Check(False, f"{detail}; needs {needed}")
