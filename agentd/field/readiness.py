"""Go or no-go in the field, on position, clock, mission and peers. No I/O, no clock."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from operator import sub

from agentd.api.status import Check, Condition, Difference, Peer, Phase
from agentd.basics.cells import Cell, Position
from agentd.basics.start_time import format_start
from agentd.feeds.vehicle_clock import TOLERANCE_STEPS
from agentd.field.muster import HEARD_SECONDS
from agentd.mission.model import Mission
from agentd.mission.plugins import quorum_of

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
class Situation:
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

    def condition(self) -> Condition:
        checks = {
            "position": self._position(),
            "clock": self._clock(),
            "mission": self._mission(),
            "peers": self._peers(),
        }
        return Condition(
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
