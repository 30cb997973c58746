"""A flight in the field: the vehicle's own clock and sensor, and its peers on a real link."""

import asyncio
import math
import time
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from agentd.agent.orders import ORDER_BYTES_PER_MESSAGE
from agentd.agent.report import StepInput
from agentd.common.clock import BROADCAST_AFTER_STEPS, LATE_AFTER_STEPS
from agentd.common.defaults import TOLERANCE_STEPS
from agentd.common.errors import InputError
from agentd.common.geometry import Position
from agentd.common.log import log
from agentd.common.start_time import format_start
from agentd.common.tasks import background_tasks
from agentd.daemon.api import serve_api
from agentd.daemon.config import LinkConfig, Setup, load_config
from agentd.daemon.health import HealthMonitor
from agentd.daemon.readings import (
    NO_STEP,
    TIME_HINT,
    ReadingBuffer,
    SensingError,
    UntimelySensingError,
    locate,
)
from agentd.daemon.runner import Daemon
from agentd.daemon.status import DaemonStatus, OrdersView
from agentd.daemon.storage import exclusive_lock
from agentd.mission.model import Mission
from agentd.protocol.frames import ORDER_MARK
from agentd.protocol.messages import is_beacon
from agentd.protocol.receiver import SourceAddress
from agentd.transport.broadcast import BroadcastTransport, NetworkBroadcast, SerialBroadcast
from agentd.transport.http import HttpLink
from agentd.transport.udp import Address, MulticastLink, UdpLink

# MERGED:
# The link that a config asks for, when it leads straight to the peers.

_POST_SECONDS = 2  # then a peer that has come back into range is tried afresh


def open_transport(
    link: LinkConfig, mission: Mission, table: str = "link", team_key: bytes | None = None
) -> BroadcastTransport:
    """`table` is its name in the config."""
    spec = mission.spec
    if link.device and link.baud:
        return SerialBroadcast(
            Path(link.device), link.baud, link.air_rate, spec.radio.largest_frame_bytes
        )
    if link.multicast:
        group = Address.parse(link.multicast)
        cure = f"set {table}.interface to this vehicle's address on the team's network"
        return NetworkBroadcast(MulticastLink(link.interface), group, [group], cure, team_key)
    assert link.listen is not None
    listen, peers = Address.parse(link.listen), [Address.parse(peer) for peer in link.peers or ()]
    cure = f"give another {table}.listen"
    if link.transport == "udp":
        return NetworkBroadcast(UdpLink(), listen, peers, cure, team_key)
    # A peer out of range is owed only the newest belief, with room for its fragments' headers.
    backlog_bytes = 3 * mission.payload_bytes + 1024 + 2 * ORDER_BYTES_PER_MESSAGE
    return NetworkBroadcast(HttpLink(backlog_bytes, _POST_SECONDS), listen, peers, cure, team_key)


# MERGED:
# A flight in the field: the vehicle's own clock and sensor, and its peers on a real link.

if TYPE_CHECKING:
    from agentd.mavlink.autopilot import Autopilot

_TICK_SECONDS = 0.2  # the longest that a jump of the clock goes unnoticed
_MOST_STEPS_LATE = 64  # then it skips to the present, as it does after a restart
_CONFIG_SECONDS = 0.5
_RELAY_SECONDS = 1.0


async def run_field(
    setup: Setup, board: DaemonStatus, autopilot: "Autopilot | None" = None
) -> None:
    """One sortie after another, each as soon as the config gives its start time."""
    assert setup.api is not None
    assert setup.state is not None
    air = open_transport(setup.link, setup.mission, team_key=setup.team_key)
    vehicle = _FieldRunner(setup, board, air, autopilot)
    with exclusive_lock(setup.state, setup.agent):
        async with (
            air.open(),
            serve_api(setup.api, setup.key, board, vehicle.sense, vehicle.take_order) as api,
            background_tasks(vehicle.lookout.beacon_for_ever()),
        ):
            log.info("ready", transport=setup.link.transport, api=str(api))
            await vehicle.fly_for_ever()


class _FieldRunner:
    def __init__(
        self,
        setup: Setup,
        board: DaemonStatus,
        air: BroadcastTransport,
        autopilot: "Autopilot | None",
    ) -> None:
        self._setup, self._board, self._air = setup, board, air
        self.lookout = HealthMonitor(setup, board, air, autopilot)
        if autopilot and setup.mission.spec.earth:
            autopilot.subscribe(self._take_fix)
        self._sortie: _SortieRunner | None = None
        air.on_frame = self._receive

    async def fly_for_ever(self) -> None:
        start_ns = self._setup.start_ns
        while True:
            if start_ns is None:
                self._sortie, self._board.start_ns, self._board.phase = None, None, "waiting"
                self._board.show_orders(OrdersView([], [], self._setup.mission))
                start_ns = await self._new_start(start_ns)
            else:
                start_ns = await self._fly_sortie(start_ns)

    async def _fly_sortie(self, start_ns: int) -> int | None:
        """Return the next start. If that is the same, a wrong clock had begun this sortie early."""
        log.info("sortie", start=format_start(start_ns))
        earlier = self._sortie.node if self._sortie else None
        earlier = earlier if earlier and earlier.sortie.start_ns == start_ns else None
        daemon = Daemon(
            self._setup, start_ns, self._board, keeps_flight_log=True, starts_over=bool(earlier)
        )
        for order in earlier.orders.held.values() if earlier else ():
            daemon.take_order(order.frames)
        sortie = self._sortie = _SortieRunner(daemon, self._board, self._air, self.lookout)
        async with daemon.running(), background_tasks(sortie.fly(), sortie.relay_orders()):
            next_start_ns = await self._new_start(start_ns)
            if next_start_ns != start_ns and sortie.is_under_way:
                log.warning("abandoned", step=daemon.node.step, reason="the start has changed")
        if next_start_ns == start_ns and sortie.may_have_sent:
            self.lookout.spoilt_start_ns = start_ns
        return next_start_ns

    def sense(self, sensed: StepInput, unix_time: float | None = None) -> int | None:
        """Gives the step that it counts for, if any."""
        age_seconds = 0.0 if unix_time is None else time.time() - unix_time
        step = self._sortie.sense(sensed, age_seconds, unix_time) if self._sortie else None
        if sensed.step == NO_STEP:  # one given ahead says nothing of where the vehicle is now
            self.lookout.note(sensed, abs(age_seconds))
        return step

    async def take_order(self, frames: list[bytes]) -> bool:
        """Return whether a sortie is set to take it. If so, the order has been stored."""
        if self._sortie is None or self._board.phase == "finished":
            return False
        daemon = self._sortie.daemon
        daemon.take_order(frames)
        await daemon.until_orders_are_told()
        return True

    def _take_fix(self, position: Position) -> None:
        with suppress(SensingError):  # off the grid, which the status tells; or between two steps
            self.sense(locate(position, self._setup.mission, self._setup.agent))

    def _receive(self, frame: bytes, source: SourceAddress) -> None:
        if is_beacon(frame):
            self.lookout.hear(frame, source)
        elif self._sortie and (self._sortie.is_under_way or frame.startswith(ORDER_MARK)):
            self._sortie.daemon.receive(frame, source)

    async def _new_start(self, start_ns: int | None) -> int | None:
        """Wait for another start time, or return the same one if the sortie must start over.

        A config that cannot be read, as it may be while it is edited, changes nothing.
        """
        complaint = None
        while True:
            await asyncio.sleep(_CONFIG_SECONDS)
            if self._sortie and self._sortie.must_start_over:
                return start_ns
            try:
                config = await asyncio.to_thread(load_config, self._setup.config_path)
            except InputError as error:
                if complaint != (complaint := str(error)):
                    log.warning("config ignored", reason=complaint)
                continue
            if config.start_ns != start_ns:
                return config.start_ns


class _SortieRunner:
    def __init__(
        self, daemon: Daemon, board: DaemonStatus, air: BroadcastTransport, lookout: HealthMonitor
    ) -> None:
        self.daemon, self.node = daemon, daemon.node
        self._board, self._air, self._lookout = board, air, lookout
        self._senses = ReadingBuffer(self.node.mission, self.node.id)
        self._steps = self.node.mission.spec.steps
        if isinstance(
            air, SerialBroadcast
        ):  # it paces itself, and would drop what came in instalments
            self.node.pacer = None
        self._is_in_time = False
        self._has_earlier_steps = daemon.was_restored and self.node.step > 0
        self.may_have_sent = self._has_earlier_steps
        self._may_launch = not self._has_earlier_steps

    @property
    def is_under_way(self) -> bool:
        return self._is_in_time and self.node.step < self._steps

    @property
    def must_start_over(self) -> bool:
        """Whether the daemon has begun a sortie whose start, by its clock now, is still to come.

        One of the two times was wrong. After a restart in flight the clock may be the wrong one,
        so steps that were found on the disk are given up only if the peers confirm it.
        """
        if self._may_launch or not self._is_before_the_start:
            return False
        return self._lookout.is_the_clock_confirmed or not self._has_earlier_steps

    @property
    def _is_before_the_start(self) -> bool:
        return self._lookout.has_the_time and self._now_steps < -TOLERANCE_STEPS

    def sense(self, sensed: StepInput, age_seconds: float, unix_time: float | None) -> int | None:
        at_steps = self._now_steps - age_seconds / self.node.mission.spec.step_seconds
        at_steps = at_steps if sensed.step == NO_STEP else sensed.step - 0.5
        step = self._senses.put(sensed, at_steps, range(self.node.step + 1, self._steps + 1))
        if step is None and (sensed.step != NO_STEP or self.is_under_way):
            raise UntimelySensingError(
                f"that is of step {math.floor(at_steps) + 1}, and the open step is "
                f"{self.node.step + 1} of {self._steps}{'' if unix_time is None else TIME_HINT}",
            )
        return step

    async def relay_orders(self) -> None:
        """Pass orders on while the sortie is awaited. In flight, they go with the beliefs."""
        while True:
            await asyncio.sleep(_RELAY_SECONDS)
            if self._board.phase == "waiting" and (frames := self.node.relay_orders()):
                self._air.broadcast(frames)

    async def fly(self) -> None:
        while not self._lookout.has_the_time:  # noqa: ASYNC110
            await asyncio.sleep(_TICK_SECONDS)
        self._lookout.adjust_clock()
        await self._join_the_present()
        while (step := self.node.step + 1) <= self._steps:
            await self._until(step - 1 + BROADCAST_AFTER_STEPS)
            if self._now_steps > step + _MOST_STEPS_LATE:
                await self._join_the_present()
                continue
            # What is signed for a step that has not come could be replayed against us when it does.
            if not self._lookout.do_peers_await(self.node.sortie.start_ns):
                self._air.broadcast([frame.data for frame in self.node.broadcast(step)])
                self.may_have_sent = True
            await self._until(step)
            sensing = self._senses.take(step)
            self._lookout.note(sensing, age_seconds=0)
            self.daemon.close_step(sensing, self._is_late)

    async def _join_the_present(self) -> None:
        """A clock that says the sortie is over may be wrong, and so is watched too."""
        self._is_in_time = was_early = False
        jumps = self._lookout.clock.jumps
        while not 0 <= (now := self._now_steps) < self._steps:
            jumps = self._lookout.clock.jumps
            is_over = now >= self._steps or self.node.step >= self._steps
            self._board.phase, was_early = "finished" if is_over else "waiting", now < 0
            await self._tick(until_steps=0 if was_early else math.inf)
        may_launch, self._may_launch, self._is_in_time = self._may_launch, False, True
        if may_launch and was_early and now < _MOST_STEPS_LATE:
            if self._lookout.clock.jumps == jumps:  # A clock that jumped here may yet jump back.
                self._lookout.clock.trust()
            log.info("started", steps=self._steps)
            self.daemon.launch()
        else:
            self.daemon.resume(self._next_step)

    @property
    def _now_steps(self) -> float:
        return (self._lookout.clock.now_ns - self.node.sortie.start_ns) / self.node.mission.step_ns

    @property
    def _next_step(self) -> int:
        """The first that has not opened yet."""
        return min(math.floor(self._now_steps) + 2, self._steps + 1)

    def _is_late(self) -> bool:
        return self._now_steps > self.node.step + LATE_AFTER_STEPS

    async def _until(self, steps: float) -> None:
        await asyncio.sleep(0)  # even when that time has passed, take in what has arrived
        while self._now_steps < steps:
            self._board.phase = "waiting" if self._is_before_the_start else "flying"
            await self._tick(steps)

    async def _tick(self, until_steps: float) -> None:
        seconds = (until_steps - self._now_steps) * self.node.mission.spec.step_seconds
        await asyncio.sleep(min(seconds, _TICK_SECONDS))
        self._lookout.adjust_clock()
