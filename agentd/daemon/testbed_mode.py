"""A flight in the testbed. The emulator gives time, readings and the air, and may come and go."""

import os
import signal
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from typing import NoReturn

from msgspec.structs import replace
from nacl.signing import VerifyKey

from agentd.agent.report import FlightStatus, Grounds, Report, StepInput
from agentd.common.clock import BROADCAST_AFTER_STEPS, LATE_AFTER_STEPS, MissionClock
from agentd.common.log import log, log_forwarder
from agentd.common.tasks import background_tasks
from agentd.daemon.config import Setup
from agentd.daemon.runner import Daemon, FinishedStep
from agentd.daemon.status import Check, DaemonStatus, Readiness
from agentd.inference.verdicts import Verdict
from agentd.protocol.frames import Reason, Rejected
from agentd.protocol.messages import encoded_bytes
from agentd.testbed.client import Applicant, EmulatorClient, Joined
from agentd.testbed.messages import (
    ChannelMessage,
    End,
    Heartbeat,
    Kill,
    LogLine,
    OrderFrames,
    Resume,
    Start,
    StepReport,
    TunnelledFrame,
)
from agentd.testbed.session import ChannelClosed, ChannelLost, TestbedSession
from agentd.transport.broadcast import BroadcastTransport

# MERGED:
# The reports that the emulator has not recorded yet, and would need again if it restarted.

_BUDGET_BYTES = 32 * 2**20
_BELIEFS_A_REPORT = 4  # at most: local, actual, evidence and suspicion
_REPORT_BYTES = 4096  # beside those


class UnackedReports:
    def __init__(self, belief_bytes: int) -> None:
        self._most = _BUDGET_BYTES // (_BELIEFS_A_REPORT * belief_bytes + _REPORT_BYTES)
        self._steps: deque[FinishedStep] = deque()
        self._verdicts: dict[int, Verdict] = {}  # as they stood before the oldest
        self._grounds: dict[int, Grounds] = {}
        self._flight_status: dict[int, FlightStatus] = {}

    def __iter__(self) -> Iterator[FinishedStep]:
        return iter(self._steps)

    def add(self, closed: FinishedStep) -> None:
        self._steps.append(closed)
        if len(self._steps) > self._most:
            self._forget_oldest()

    def forget_through(self, step: int) -> None:
        while self._steps and self._steps[0].report.step <= step:
            self._forget_oldest()

    def restated(self, oldest: Report) -> Report:
        """With the verdicts of the reports that are forgotten, in case some were never recorded."""
        return replace(
            oldest,
            verdicts=self._verdicts | oldest.verdicts,
            grounds=self._grounds | oldest.grounds,
            flight_status=self._flight_status | oldest.flight_status,
        )

    def _forget_oldest(self) -> None:
        report = self._steps.popleft().report
        self._verdicts |= report.verdicts
        self._grounds |= report.grounds
        self._flight_status |= report.flight_status


# MERGED:
# A flight in the testbed. The emulator gives time, readings and the air, and may come and go.


async def run_testbed(
    setup: Setup,
    feed: EmulatorClient,
    board: DaemonStatus,
    own_radio: BroadcastTransport | None = None,
) -> None:
    """From joining the emulator until it has recorded the end."""
    digests = setup.mission.digest, setup.roster.digest
    async with feed.applicant(setup.agent, *digests, bool(own_radio)) as applicant:
        board.condition = lambda: _condition(applicant)
        joined = await applicant.join()
        while joined:
            key = joined.start.operator_key
            daemon = Daemon(setup, joined.start.start_ns, board, VerifyKey(key) if key else None)
            async with daemon.running():
                joined = await _TestbedRunner(daemon, joined.start, own_radio).fly(
                    joined, applicant
                )


def _condition(applicant: Applicant) -> Readiness:
    detail = "has given it a place" if applicant.has_joined else "has not given it a place"
    check = Check(applicant.has_joined, f"{applicant.feed.emulator} {detail}")
    return Readiness(checks={"emulator": check})


class _TestbedRunner:
    def __init__(self, daemon: Daemon, start: Start, own_radio: BroadcastTransport | None) -> None:
        self._daemon, self._node, self._start = daemon, daemon.node, start
        self._own_radio = own_radio
        if own_radio:
            own_radio.on_frame = self._node.receive
        mission = daemon.node.mission
        self._clock = MissionClock(start.start_ns, mission.step_ns)
        self._follow(start)
        self._backlog = UnackedReports(encoded_bytes(mission.hypotheses.shape))
        self._sensings: dict[int, StepInput] = {}
        self._orders: list[OrderFrames] = []  # These wait for their steps.
        self._tether: TestbedSession | None = None
        self._must_restate = False
        self._punctual = 0
        daemon.on_told = self._report

    async def fly(self, joined: Joined, applicant: Applicant) -> Joined | None:
        """Gives the next run's start, if the emulator has come back without this one."""
        start, daemon = self._start, self._daemon
        log.info("started", clock=start.clock, steps=self._node.mission.spec.steps)
        if start.first_step is None:
            daemon.launch()
        else:
            daemon.resume(start.first_step)
        in_real_time = start.clock == "realtime"
        async with background_tasks(self._step_on_own_timer()) if in_real_time else nullcontext():
            while loss := await self._until_lost(joined):
                log.warning("lost the emulator", step=self._node.step, reason=f"it {loss}")
                back = await applicant.rejoin(start.start_ns, loss)
                if back is None or back.start.start_ns != start.start_ns:
                    return back
                joined = back
                if not in_real_time:
                    await self._catch_up(back.start)
        return None

    async def _catch_up(self, start: Start) -> None:
        """In lockstep, the rest may have gone on while this daemon was cut off."""
        await self._daemon.until_all_is_told()
        if start.first_step and start.first_step > self._node.step + 1:
            self._daemon.resume(start.first_step)

    async def _until_lost(self, joined: Joined) -> str | None:
        """How the emulator was lost, or None at the end of the run."""
        start, tether = joined
        sending_log = log_forwarder.forwarding_to(lambda line: tether.channel.send(LogLine(line)))
        try:
            with sending_log if start.send_log else nullcontext():
                self._attach(start, tether)
                kinds = StepInput, OrderFrames, Kill, End
                while not isinstance(message := await tether.receive(*kinds), End):
                    await self._take(message, tether)
        except ChannelLost as loss:
            return str(loss)
        except TimeoutError:
            return "stopped answering"
        finally:
            self._tether = None
        return None

    def _attach(self, start: Start, tether: TestbedSession) -> None:
        """Make good what the emulator has missed, and say where this daemon carries on."""
        self._follow(start)
        self._punctual, tether.channel.on_heartbeat = 0, self._on_heartbeat
        tether.on_stranger = lambda: self._node.count_rejection(Reason.NOT_FROM_EMULATOR)
        if start.clock == "realtime":
            tether.on_parcel = self._receive
        self._tether, self._must_restate = tether, True
        self._backlog.forget_through(start.recorded_step)
        for closed in self._backlog:
            self._send(closed)
        if start.first_step is not None:
            tether.channel.send(Resume(self._daemon.first_untold_step))

    async def _take(self, message: ChannelMessage | StepInput, tether: TestbedSession) -> None:
        if isinstance(message, OrderFrames):
            self._orders.append(message)
            return
        if not isinstance(message, StepInput):
            _die()
        mission, readings = self._node.mission, message.readings
        objection = None if readings is None else mission.problem.objection_to(readings)
        if objection := objection or mission.objection_to_excusing(message.unwatched):
            raise ChannelClosed(f"sent a reading that is none of this mission's: {objection}")
        if self._start.clock == "lockstep":
            await self._step_with_the_rest(message, tether)
        elif message.step > self._node.step:
            self._sensings[message.step] = message

    async def _step_with_the_rest(self, sensing: StepInput, tether: TestbedSession) -> None:
        if sensing.step != self._node.step + 1:
            raise ChannelClosed(f"opened step {sensing.step} after step {self._node.step}")
        await tether.send_batch(self._parcels(sensing.step))
        for parcel in await tether.receive_batch():
            self._node.receive(parcel.frame.data, source=parcel.serial)
        self._close_step(sensing)

    async def _step_on_own_timer(self) -> None:
        """Wait for nobody, the emulator included. A step that is late still runs, in its turn."""
        clock, node = self._clock, self._node
        for step in range(node.step + 1, node.mission.spec.steps + 1):
            await clock.until(step - 1 + BROADCAST_AFTER_STEPS)
            self._broadcast(step)
            await clock.until(step)
            sensing = self._sensings.pop(step, None) or StepInput(step, None, None)
            self._close_step(sensing, lambda: clock.now_steps > node.step + LATE_AFTER_STEPS)

    def _broadcast(self, step: int) -> None:
        tether, own_radio = self._tether, self._own_radio
        parcels = self._parcels(step) if tether or own_radio else []
        if own_radio:
            own_radio.broadcast([parcel.frame.data for parcel in parcels])
        if tether:
            for parcel in parcels:
                tether.send(parcel)

    def _close_step(self, sensing: StepInput, is_late: Callable[[], bool] = lambda: False) -> None:
        due = [each for each in self._orders if each.step <= sensing.step]
        self._orders = [each for each in self._orders if each.step > sensing.step]
        for order in due:
            try:
                self._daemon.take_order(order.frames)
            except Rejected as rejection:
                self._node.count_rejection(rejection.reason)
        self._daemon.close_step(sensing, is_late)

    def _on_heartbeat(self, heartbeat: Heartbeat) -> None:
        self._follow(heartbeat)
        self._backlog.forget_through(heartbeat.recorded_step)

    def _follow(self, word: Start | Heartbeat) -> None:
        self._clock.tell(word.mission_ns)
        if word.mission_ns is not None:
            self._clock.set_pace(word.pace)

    def _receive(self, parcel: TunnelledFrame) -> None:
        self._punctual += parcel.step > self._node.step
        self._node.receive(parcel.frame.data, source=parcel.serial)

    def _parcels(self, step: int) -> list[TunnelledFrame]:
        return [
            TunnelledFrame(frame, step, n) for n, frame in enumerate(self._node.broadcast(step))
        ]

    def _report(self, closed: FinishedStep) -> None:
        self._backlog.add(closed)
        self._send(closed)

    def _send(self, closed: FinishedStep) -> None:
        if tether := self._tether:
            report = self._backlog.restated(closed.report) if self._must_restate else closed.report
            self._must_restate = False
            tether.channel.send(StepReport(report, closed.late, tether.tally, self._punctual))


def _die() -> NoReturn:
    """The scenario's `kill`. Nothing is saved or closed, as in any crash."""
    os.kill(os.getpid(), signal.SIGKILL)
    os._exit(128 + signal.SIGKILL)  # a container's first process is spared its own signal
