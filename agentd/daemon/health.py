"""What a field daemon watches whether or not it flies: its peers, its clock and its sensor."""

import asyncio
import math
import time
from typing import TYPE_CHECKING

from agentd.agent.orders import Action
from agentd.agent.report import StepInput
from agentd.common.clock import VehicleClock
from agentd.common.geometry import Cell, Position
from agentd.common.log import log
from agentd.daemon.config import Setup
from agentd.daemon.readiness import DIFFERENCES, IMPOSSIBLE_READINGS, PeerTable, ReadinessInputs
from agentd.daemon.readings import SensingError, locate
from agentd.daemon.status import DaemonStatus, Peer, Readiness
from agentd.protocol.frames import TAG_BYTES, Rejected
from agentd.protocol.messages import Beacon, write_beacon
from agentd.protocol.receiver import SourceAddress
from agentd.transport.broadcast import BroadcastTransport

if TYPE_CHECKING:
    from agentd.mavlink.autopilot import Autopilot

_BEACON_SECONDS = 1.0
_QUIET_SECONDS = 60.0  # between two lines on one matter, or a peer could fill the log
_ON_THE_GROUND = {("start", "waiting"), ("start", "finished")}


class HealthMonitor:
    def __init__(
        self,
        setup: Setup,
        board: DaemonStatus,
        air: BroadcastTransport,
        autopilot: "Autopilot | None" = None,
    ) -> None:
        self._setup, self._board, self._air, self._autopilot = setup, board, air, autopilot
        self._timekeeper = keeper = autopilot if setup.follows_autopilots_clock else None
        self.clock = VehicleClock(
            setup.mission.step_ns,
            setup.mission.spec.inference.f,
            lambda: keeper.unix_ns if keeper else None,
        )
        self._muster = PeerTable(setup.roster)
        self._tags = setup.mission.digest[:TAG_BYTES], setup.roster.digest[:TAG_BYTES]
        self._position: Cell | None = None
        self._navigation: Position | None = None
        self._position_at = self._readings_at = -math.inf
        self._impossible_readings = 0
        self.spoilt_start_ns: int | None = None
        """The start of a sortie for which this vehicle has sent messages by a wrong clock."""
        self._warned_at: dict[tuple[object, ...], float] = {}
        board.condition = self._condition

    @property
    def has_the_time(self) -> bool:
        """A companion computer boots with any time, so one that has an autopilot waits for its."""
        return self._timekeeper is None or self._timekeeper.unix_ns is not None

    @property
    def is_the_clock_confirmed(self) -> bool:
        """Whether more than f peers agree with it, and so at least one good one does."""
        errors_ns = (abs(peer.clock_error_seconds) * 1e9 for peer in self._peers())
        agreeing = sum(error_ns <= self.clock.tolerance_ns for error_ns in errors_ns)
        return agreeing > self._setup.mission.spec.inference.f

    def do_peers_await(self, start_ns: int) -> bool:
        """Return whether that start is still to come for more than f peers, or for them all."""
        mission, past_start_seconds = self._setup.mission, (self.clock.now_ns - start_ns) / 1e9
        margin = max(_BEACON_SECONDS, mission.spec.step_seconds)  # A beacon takes time on its way.
        early = sum(past_start_seconds + p.clock_error_seconds < -margin for p in self._peers())
        return early > 0 and early >= min(mission.spec.inference.f + 1, len(mission.ids) - 1)

    def hear(self, frame: bytes, source: SourceAddress) -> None:
        try:
            self._muster.hear(frame, source, self._beacon(), time.monotonic_ns())
        except Rejected as rejection:
            self._board.rejected[rejection.reason.value] += 1

    def note(self, sensed: StepInput, age_seconds: float) -> None:
        sensed_at = time.monotonic() - age_seconds
        if sensed.position or sensed.navigation:
            self._position, self._navigation = sensed.position, sensed.navigation
            self._position_at = sensed_at
        if sensed.readings is not None:
            self._readings_at = sensed_at

    def adjust_clock(self) -> None:
        errors = [peer.clock_error_seconds for peer in self._peers()]
        if jump_ns := self.clock.adjust(errors, in_flight=self._board.phase == "flying"):
            self._warn("clock set", reason=f"it follows a jump of {jump_ns / 1e9:+.3g} s")

    async def beacon_for_ever(self) -> None:
        while True:
            await asyncio.sleep(0)  # so that the first names the sortie
            self.adjust_clock()
            self._air.announce(write_beacon(self._beacon(), self._setup.key))
            self._warn_of_faults()
            await asyncio.sleep(_BEACON_SECONDS)

    def _beacon(self) -> Beacon:
        return Beacon(self._setup.agent, *self._tags, self._board.start_ns or 0, self.clock.now_ns)

    def _peers(self) -> list[Peer]:
        revoked = {order.agent for order in self._board.orders if order.action == Action.REVOKE}
        heard = self._muster.peers(self._beacon(), time.monotonic_ns())
        return [peer for peer in heard if peer.id not in revoked]

    def _condition(self) -> Readiness:
        conflict = self._autopilot.conflict if self._autopilot else None
        return ReadinessInputs(
            mission=self._board.mission,
            agent=self._setup.agent,
            phase=self._board.phase,
            start_ns=self._board.start_ns,
            now_ns=self.clock.now_ns,
            jump_ns=self.clock.jump_ns,
            peers=self._peers(),
            position=self._position,
            navigation=self._navigation,
            position_age_seconds=time.monotonic() - self._position_at,
            readings_age_seconds=time.monotonic() - self._readings_at,
            impossible_readings=self._board.impossible_readings,
            link_faults=[*self._air.faults, *filter(None, [conflict])],
            position_fault=self._position_fault(),
            clock_name="the autopilot's" if self._timekeeper else "the system's",
            has_the_time=self.has_the_time,
            spoilt_start_ns=self.spoilt_start_ns,
        ).condition()

    def _position_fault(self) -> str | None:
        if not (autopilot := self._autopilot):
            return None
        try:
            if position := autopilot.position:
                locate(position, self._setup.mission, self._setup.agent)
        except SensingError:  # Its text says where, and anyone may read the checks.
            return "the autopilot has the vehicle off the grid"
        return autopilot.no_fix_reason

    def _warn_of_faults(self) -> None:
        condition = self._condition()
        for peer in condition.peers:
            # On the ground, vehicles are given the start time one after another.
            if peer.differs_in and (peer.differs_in, self._board.phase) not in _ON_THE_GROUND:
                reason = f"agent {peer.id} has {DIFFERENCES[peer.differs_in]}"
                self._warn("peer differs", peer.id, peer.differs_in, reason=reason)
        if self._board.impossible_readings > self._impossible_readings:
            self._warn("impossible readings", reason=IMPOSSIBLE_READINGS)
        self._impossible_readings = self._board.impossible_readings
        has_jumped = abs(self.clock.jump_ns) > self.clock.tolerance_ns
        if (condition.peers or has_jumped) and not (clock := condition.checks["clock"]).go:
            self._warn("clock error", reason=clock.detail)

    def _warn(self, event: str, *matter: object, reason: str) -> None:
        if time.monotonic() - self._warned_at.get((event, *matter), -math.inf) > _QUIET_SECONDS:
            self._warned_at[event, *matter] = time.monotonic()
            log.warning(event, reason=reason)
