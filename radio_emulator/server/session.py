"""What a mission needs of the emulator under either clock: daemons that join, report and leave."""

import asyncio
import time
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import ClassVar

from agentd.agent.orders import scope_of
from agentd.common.errors import SkyjuryError
from agentd.common.log import log
from agentd.common.tasks import background_tasks
from agentd.protocol.messages import is_belief
from agentd.testbed.clock import MissionClock
from agentd.testbed.messages import (
    Clock,
    Heartbeat,
    Kill,
    Resume,
    Start,
    StepReport,
    TransmittedFrame,
)
from agentd.testbed.session import ChannelClosed
from radio_emulator.events import Event
from radio_emulator.operator import Operator
from radio_emulator.radio.counters import Drop, RadioCounters
from radio_emulator.radio.medium import Medium
from radio_emulator.run.directory import AgentLogs
from radio_emulator.run.formats import Summary
from radio_emulator.run.recorder import Recorder
from radio_emulator.run.writer import Progress, ProgressFile
from radio_emulator.scenario import Scenario
from radio_emulator.server.connections import DaemonConnection, DaemonListener
from radio_emulator.server.realtime import AutopilotPositions
from radio_emulator.web.control import RunControl
from radio_emulator.world import World

_COUNTDOWN_NS = 300_000_000  # time for every daemon to hear of the start before it comes
_COUNTDOWN_NS_A_DAEMON = 10_000_000  # and to make ready, on cores that all of them may share
_SERIAL_COUNTDOWN_NS = 1_500_000_000  # and on a cable, to hear of it at the third try
PROGRESS_SECONDS = 1.0


@dataclass
class RunContext:
    """What stands before the flight begins, and after it."""

    scenario: Scenario
    world: World
    medium: Medium
    helm: RunControl
    recorder: Recorder
    lobby: DaemonListener
    logs: AgentLogs
    progress: ProgressFile
    live_events: list[Event]
    trackers: AutopilotPositions
    operator: Operator


class Session(ABC):
    CLOCK: ClassVar[Clock]

    def __init__(
        self, ground: RunContext, seats: list[DaemonConnection], earlier: Progress | None
    ) -> None:
        """A new run has its whole team's seats. One that is taken up again has none yet."""
        self.scenario, self.world, self.recorder = ground.scenario, ground.world, ground.recorder
        self.lobby, self.medium, self.helm = ground.lobby, ground.medium, ground.helm
        self._ground = ground
        self.seats = {seat.agent: seat for seat in seats}
        """Of the daemons that are flying."""
        self.awaited: set[int] = set()
        """The agents that were flying when an earlier emulator stopped, and are not back."""
        self._every_seat, self._pids = list(seats), dict(earlier.pids if earlier else {})
        countdown_ns = _SERIAL_COUNTDOWN_NS if any(s.serial for s in seats) else _COUNTDOWN_NS
        countdown_ns += len(seats) * _COUNTDOWN_NS_A_DAEMON
        self.start_ns = earlier.start_ns if earlier else time.time_ns() + countdown_ns
        self.clock = MissionClock(self.start_ns, self.scenario.mission.step_ns)
        if self.CLOCK == "realtime":
            self.helm.follow(self.clock)
        if earlier:
            self.awaited = set(earlier.running)
            for agent in self.scenario.mission.ids:
                self.medium.mark_dead(agent)
                if agent not in self.awaited:
                    self.recorder.stop_expecting(agent)

    async def fly(self) -> Summary:
        self._save_progress()  # first, so that no daemon flies a run that a restart would forget
        self.lobby.heartbeat = self._heartbeat
        self.helm.on_pace = self.on_pace
        for seat in self.seats.values():
            self._send_start(seat, first_step=None, since_step=0)
        step = self.recorder.recorded_step + 1
        log.info("started" if self.seats else "resumed", clock=self.CLOCK, step=step)
        async with background_tasks(self._save_progress_for_ever()):
            await self.run_steps()
        return self.recorder.summarise(self._close_accounts(), self._pids)

    @abstractmethod
    async def run_steps(self) -> None:
        """Return once every daemon that is left has reported the last step."""

    @abstractmethod
    def _heartbeat(self) -> Heartbeat: ...

    def on_pace(self) -> None:
        self._save_progress()

    def on_events(self, events: list[Event]) -> None:
        """They are in the world's timeline already."""
        self._save_progress()

    def first_step_for(self, seat: DaemonConnection, step: int) -> int | None:
        """When a daemon that could join at this step may, as the events have it. None is never."""
        for outage in self.scenario.outages if seat.start_ns != self.start_ns else []:
            if outage.agent == seat.agent and outage.covers(step):
                step = outage.start_step or self.scenario.spec.steps + 1
        return step if step <= self.scenario.spec.steps or seat.start_ns == self.start_ns else None

    async def admit(self, seat: DaemonConnection, first_step: int) -> None:
        """Take in a daemon after the start: a new process, or one that had lost the emulator."""
        agent, recorder = seat.agent, self.recorder
        is_restart = seat.start_ns != self.start_ns
        self.seats[agent] = seat
        self._every_seat.append(seat)
        self.awaited.discard(agent)
        self._send_start(seat, first_step, first_step if is_restart else recorder.recorded_step)
        seat.reported_step = recorder.recorded_step
        recorder.expect(agent, first_step if is_restart else recorder.recorded_step + 1)
        if is_restart:
            recorder.count_restarts(agent)
        while isinstance(message := await seat.session.receive(StepReport, Resume), StepReport):
            self.record(seat, message)
        assert isinstance(message, Resume)
        seat.reported_step = max(seat.reported_step, message.step - 1)
        recorder.expect(agent, message.step)
        self.medium.mark_alive(agent, from_step=message.step)
        log.info("rejoined", agent=agent, step=message.step, restarted=is_restart)

    def give_up_on(self, agent: int) -> None:
        self.awaited.discard(agent)
        self.recorder.stop_expecting(agent)
        log.warning("left", agent=agent, after_step=self.recorder.recorded_step, reason="is gone")

    def kill(self, seat: DaemonConnection) -> None:
        """The daemon sends itself the signal, so this works wherever it runs."""
        log.info("killed", agent=seat.agent, step=seat.last_step + 1)
        seat.session.channel.send(Kill())
        self._unseat(seat)

    async def attend(
        self, seat: DaemonConnection, exchange: Callable[[DaemonConnection], Awaitable[None]]
    ) -> None:
        """The mission goes on without a daemon that leaves, but not one that hangs."""
        try:
            await exchange(seat)
        except ChannelClosed as reason:
            log.warning("left", agent=seat.agent, after_step=seat.reported_step, reason=str(reason))
            self._unseat(seat)
            await seat.session.channel.close()
        except TimeoutError:
            raise SkyjuryError(_silence(seat)) from None

    async def wait_for_anybody(self, step: int) -> None:
        """With nobody flying, the run fails, unless the events have it so or someone returns."""
        down = [outage for outage in self.scenario.outages if outage.covers(step)]
        is_return_due = any(o.start_step and o.start_step <= self.scenario.spec.steps for o in down)
        if is_return_due or len(down) == len(self.scenario.spec.agents):
            return
        lobby, seconds = self.lobby, self.lobby.patience_seconds
        if not await lobby.until(lambda: bool(self.seats or lobby.newcomers()), seconds):
            raise SkyjuryError("every agent has left before the end of the mission")

    def send_sensing(self, seat: DaemonConnection, step: int) -> None:
        """Send a daemon its readings for a step, after any orders that are due to it by then."""
        scope = scope_of(self.scenario.mission.digest, seat.roster_digest, self.start_ns)
        for order in self._ground.operator.hand_over(seat.agent, step, scope, seat.orders_handed):
            seat.session.channel.send(order)
        seat.session.channel.send(self.world.sense(seat.agent, step))

    def transmit(self, seat: DaemonConnection, frame: TransmittedFrame) -> None:
        if 1 <= frame.step <= seat.last_step:
            self.medium.transmit(seat.agent, frame)

    def record(self, seat: DaemonConnection, done: StepReport) -> None:
        report, mission = done.report, self.scenario.mission
        if report.agent != seat.agent or not seat.reported_step < report.step <= mission.spec.steps:
            raise ChannelClosed(f"reported step {report.step} of agent {report.agent} out of turn")
        beliefs = report.local_belief, report.actual_belief, report.evidence
        if not all(b is None or is_belief(b, mission.hypotheses.shape) for b in beliefs):
            raise ChannelClosed("reported something that is not a belief")
        if (
            not mission.has_subjects(report.verdicts, report.grounds)
            or mission.problem.observation_error(report.readings or {})
            or not report.flight_status.keys() <= mission.corridors.keys()
            or len(report.suspicion) != len(mission.subjects)
        ):
            raise ChannelClosed("reported on agents that are not the mission's")
        seat.reported_step, seat.counts, seat.on_time = report.step, done.counts, done.on_time
        self.recorder.add(report, late=done.late)

    def _send_start(self, seat: DaemonConnection, first_step: int | None, since_step: int) -> None:
        """The daemon flies until the first of its kills that comes after `since_step`."""
        kills = (o.kill_step for o in self.scenario.outages if o.agent == seat.agent)
        seat.last_step = next((k - 1 for k in kills if k > since_step), self.scenario.spec.steps)
        seat.has_started, self._pids[seat.agent] = True, seat.pid
        channel, write_log = seat.session.channel, self._ground.logs.writer(seat.agent)
        channel.on_log = write_log or channel.on_log
        channel.send(
            Start(
                self.CLOCK,
                self.start_ns,
                seat.port,
                seat.ticket,
                mission_ns=self.clock.elapsed_ns,
                send_log=write_log is not None,
                first_step=first_step,
                recorded_step=self.recorder.recorded_step,
                pause=self.helm.pace,
                operator_key=bytes(self._ground.operator.public_key),
            )
        )

    def _unseat(self, seat: DaemonConnection) -> None:
        seat.left = True
        del self.seats[seat.agent]
        self.medium.mark_dead(seat.agent)
        self.recorder.stop_expecting(seat.agent)

    def _close_accounts(self) -> RadioCounters:
        accounts = self.medium.close()
        for seat in self._every_seat:
            accounts.reconcile(
                seat.session.counts,
                seat.counts,
                listeners=len(self.scenario.spec.agents) - 1,
                dead=seat.left,
                lost_to=Drop.SERIAL_LINE if seat.serial else Drop.HOST_LOSS,
            )
            accounts.late += 0 if seat.left else seat.late_frames
        return accounts

    async def _save_progress_for_ever(self) -> None:
        while True:
            await asyncio.sleep(PROGRESS_SECONDS)
            self._save_progress()

    def _save_progress(self) -> None:
        self._ground.progress.save(
            start_ns=self.start_ns,
            running=sorted({*self.seats, *self.awaited}),
            pids=self._pids,
            counts=self.recorder.counts,
            counters=self.medium.snapshot(),
            pause=self.helm.pace,
            events=self._ground.live_events,
        )


def _silence(seat: DaemonConnection) -> str:
    step = seat.reported_step + 1
    problem = f"agent {seat.agent} stopped answering before it had reported step {step}"
    if not seat.serial:
        return problem
    return (
        f"{problem}; check its power and the cable on {seat.session.channel.peer_host}, "
        "or allow a longer silence with --patience"
    )
