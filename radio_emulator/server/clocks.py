"""Real time: nobody waits for anybody. Frames are relayed as they come and when they are due."""

import asyncio
import math
from collections import defaultdict
from collections.abc import Callable
from functools import partial

from agentd.common.defaults import LATE_AFTER_STEPS
from agentd.common.errors import SkyjuryError
from agentd.common.log import log
from agentd.common.tasks import Job, Notifier, background_tasks, gather_or_fail
from agentd.protocol.frames import Frame
from agentd.protocol.pacing import MessageId
from agentd.testbed.messages import Heartbeat, ReceivedFrame, StepReport, TransmittedFrame
from radio_emulator.events import MOST_ADDED_EVENTS, Event, FixEvent, NodeEvent
from radio_emulator.radio.medium import Arrival
from radio_emulator.server.connections import DaemonConnection
from radio_emulator.server.realtime import Relay
from radio_emulator.server.session import PROGRESS_SECONDS, Session

# MERGED:
# Lockstep: each step waits for every daemon, so the run is the simulator's, bit for bit.


class LockstepSession(Session):
    CLOCK = "lockstep"

    async def run_steps(self) -> None:
        first_step = max(1, self.recorder.recorded_step + 1)
        self.helm.open_step = first_step - 1
        await self._with_each_daemon(0, self._take_report)
        await self._wait_for_awaited(first_step)
        for step in range(first_step, self.scenario.spec.steps + 1):
            await self.helm.until_allowed(step)
            self.helm.open_step = step
            await self._kill_and_admit(step)
            await self._with_each_daemon(step, partial(self._open_step, step))
            arrivals: dict[int, list[ReceivedFrame]] = defaultdict(list)
            for arrival in self.medium.arrivals_in(step):
                frame = ReceivedFrame(Frame(arrival.data), step, arrival.sender)
                for listener in arrival.listeners:
                    arrivals[listener].append(frame)
            await self._with_each_daemon(step, partial(self._close_step, step, arrivals))

    def _heartbeat(self) -> Heartbeat:
        return Heartbeat(recorded_step=self.recorder.recorded_step)

    async def _with_each_daemon(
        self, step: int, exchange: Callable[[DaemonConnection], Job]
    ) -> None:
        """All at once. One that closed the step under an earlier emulator sits it out."""
        seats = [seat for seat in self.seats.values() if seat.reported_step < step]
        await gather_or_fail(*(self.attend(seat, exchange) for seat in seats))

    async def _wait_for_awaited(self, step: int) -> None:
        await self.lobby.absent_after(self.awaited, self.lobby.patience_seconds)
        await self._admit_newcomers(step)
        for agent in sorted(self.awaited):
            self.give_up_on(agent)

    async def _kill_and_admit(self, step: int) -> None:
        for seat in [seat for seat in self.seats.values() if seat.last_step < step]:
            self.kill(seat)
        starting = {o.agent for o in self.scenario.outages if o.start_step == step}
        starting -= self.seats.keys()
        if absent := await self.lobby.absent_after(starting, self.lobby.join_seconds):
            raise SkyjuryError(
                f"agent {min(absent)} was to start at step {step}, but did not join in "
                f"{self.lobby.join_seconds:g} s"
            )
        if not self.seats:
            await self.wait_for_anybody(step)
        await self._admit_newcomers(step)

    async def _admit_newcomers(self, step: int) -> None:
        for agent, seat in self.lobby.newcomers().items():
            if agent not in self.seats and self.first_step_for(seat, step) == step:
                await self.attend(seat, partial(self.admit, first_step=step))

    async def _open_step(self, step: int, seat: DaemonConnection) -> None:
        self.send_sensing(seat, step)
        for frame in await seat.session.receive_batch():
            self.transmit(seat, frame)

    async def _close_step(
        self, step: int, arrivals: dict[int, list[ReceivedFrame]], seat: DaemonConnection
    ) -> None:
        await seat.session.send_batch(step, arrivals[seat.agent])
        await self._take_report(seat)

    async def _take_report(self, seat: DaemonConnection) -> None:
        self.record(seat, await seat.session.receive(StepReport))


# MERGED:
# Real time: nobody waits for anybody. Frames are relayed as they come and when they are due.

# Readings go out ahead of their step, or a hiccup of this process would pass for a sensor fault.
_SENSING_LEAD_SECONDS = 1.0
_MAX_SENSING_LEAD_STEPS = 200
_LULL_STEPS = 0.25  # so long before a step closes, its frames are in and the cores are free
_COUNTDOWN_BEATS = 8
_LAST_FRAMES_SECONDS = 3.0  # a last report can overtake them; waited only if some are missing
_EMPTY_SKY_SECONDS = 0.1  # how often to look at the time while nobody flies


class RealTimeSession(Session):
    CLOCK = "realtime"

    async def run_steps(self) -> None:
        self._relay = Relay(self.medium, self.clock, self._deliver)
        self._seat_ended = Notifier()
        self._finished: set[int] = set()
        self._sensed_step = max(0, self._open_step - 1)
        self._mark_the_outage()
        daemons = map(self._accompany, self.scenario.mission.ids)
        async with background_tasks(
            self._count_down(), self._send_sensings(), self._relay.run(), *daemons
        ):
            await self._until_over()
        self._relay.flush()  # too late for any daemon, but it must be counted as late

    def _heartbeat(self) -> Heartbeat:
        return Heartbeat(self.clock.elapsed_ns, self.recorder.recorded_step, self.helm.pace)

    def on_pace(self) -> None:
        self._tell_the_time()
        self._relay.wake()
        super().on_pace()

    def on_events(self, events: list[Event]) -> None:
        """Readings that went out ahead of a move are sent again, and replace the first."""
        if moves := [event.first_step for event in events if isinstance(event, NodeEvent)]:
            for step in range(min(moves), self._sensed_step + 1):
                self._send_sensing(step)
        super().on_events(events)

    @property
    def _open_step(self) -> int:
        return math.floor(self.clock.now_steps) + 1

    async def _until_over(self) -> None:
        while True:
            if self.awaited or self.seats.keys() - self._finished:
                await self._seat_ended.wait()
            elif self._finished or self._open_step > self.scenario.spec.steps:
                return
            else:
                await self.wait_for_anybody(self._open_step)
                await asyncio.sleep(_EMPTY_SKY_SECONDS)

    async def _accompany(self, agent: int) -> None:
        """One agent's daemons, one after another."""
        if agent in self.seats:
            await self.attend(self.seats[agent], self._take_reports)
        while agent not in self._finished:
            self._seat_ended.notify()
            seat = await self._newcomer(agent)
            unopened = min(self._open_step + 1, self.helm.next_step)  # a pause holds one shut
            if (step := self.first_step_for(seat, max(1, unopened))) is None:
                break
            await self.attend(seat, partial(self._take_back, step))
        if agent in self.awaited:
            self.give_up_on(agent)
        self._seat_ended.notify()

    async def _newcomer(self, agent: int) -> DaemonConnection:
        while True:
            seconds = self.lobby.patience_seconds if agent in self.awaited else None
            await self.lobby.absent_after({agent}, seconds)
            if seat := self.lobby.newcomers().get(agent):
                return seat
            self.give_up_on(agent)
            self._seat_ended.notify()

    async def _take_back(self, first_step: int, seat: DaemonConnection) -> None:
        seat.session.on_frame = partial(self._on_frame, seat)
        await self.admit(seat, first_step)
        for step in range(seat.reported_step + 1, self._sensed_step + 1):
            self.send_sensing(seat, step)
        await self._take_reports(seat)

    async def _take_reports(self, seat: DaemonConnection) -> None:
        seat.session.on_frame = partial(self._on_frame, seat)
        self.world.topology.set_own_radio(seat.agent, seat.has_own_radio)
        while seat.reported_step < seat.last_step:
            self.record(seat, await self._next_report(seat))
        if seat.last_step < self.scenario.spec.steps:
            self.kill(seat)
        else:
            await seat.session.wait_for_datagrams(seat.counts.sent, _LAST_FRAMES_SECONDS)
            self._finished.add(seat.agent)

    async def _next_report(self, seat: DaemonConnection) -> StepReport:
        """Silence during a pause is no fault."""
        while True:
            await self.helm.until_allowed(seat.reported_step + 1)
            pace, steps_away = self.helm.pace, seat.reported_step + 1 - self.clock.now_steps
            due_in_seconds = max(1.0, steps_away) * self.scenario.spec.step_seconds
            try:
                return await seat.session.receive(StepReport, due_in_seconds=due_in_seconds)
            except TimeoutError:
                if self.helm.pace == pace:
                    raise

    def _on_frame(self, seat: DaemonConnection, frame: TransmittedFrame) -> None:
        self.transmit(seat, frame)
        self._relay.wake()

    async def _count_down(self) -> None:
        """Tell the time often: a daemon goes by whichever word reached it fastest."""
        pause = -self.clock.now_ns / 1e9 / _COUNTDOWN_BEATS
        for _ in range(_COUNTDOWN_BEATS):
            await asyncio.sleep(pause)
            self._tell_the_time()

    def _tell_the_time(self) -> None:
        for seat in self.seats.values():
            seat.session.channel.send(self._heartbeat())

    async def _send_sensings(self) -> None:
        lead = min(_SENSING_LEAD_SECONDS / self.scenario.spec.step_seconds, _MAX_SENSING_LEAD_STEPS)
        lead = math.ceil(lead) + _LULL_STEPS
        lead = 0 if self._ground.trackers else lead  # nobody knows where a real vehicle will be
        due_step = 0.0
        for step in range(self._sensed_step + 1, self.scenario.spec.steps + 1):
            if step > due_step:  # at one a turn of a busy loop, they would never catch up
                await self.clock.until(step - 1 - lead)
                due_step = min(self.clock.now_steps + 1, step) + lead
            self._take_fixes(step)
            self._send_sensing(step)
            self._sensed_step = step

    def _take_fixes(self, step: int) -> None:
        for fix in self._ground.trackers.fixes(step):
            self.world.timeline.add(fix)
            self._fixes += 1
            if self._fixes <= MOST_ADDED_EVENTS:
                self._ground.live_events.append(fix)
            elif self._fixes == MOST_ADDED_EVENTS + 1:
                self._ground.live_events += self._ground.trackers.losses(step)
                reason = f"from step {step}, only the trace will have the vehicles' positions"
                log.warning("too many fixes", reason=reason)

    def _mark_the_outage(self) -> None:
        """Or the vehicles would seem to have stood still since an earlier emulator last saved."""
        fixes = [
            event.first_step for event in self._ground.live_events if isinstance(event, FixEvent)
        ]
        self._fixes, unsaved = (
            len(fixes),
            math.ceil(PROGRESS_SECONDS / self.scenario.spec.step_seconds),
        )
        if fixes:
            step = max(fixes[-1], self.recorder.recorded_step - unsaved) + 1
            for loss in self._ground.trackers.losses(min(step, self._sensed_step + 1)):
                self.world.timeline.add(loss)
                self._ground.live_events.append(loss)

    def _send_sensing(self, step: int) -> None:
        for seat in self.seats.values():
            self.send_sensing(seat, step)

    def _deliver(self, arrival: Arrival) -> None:
        # A frame due just before a step closes may fairly fall into the next.
        deadline = int(arrival.due_ns / self.clock.step_ns + LATE_AFTER_STEPS) + 1
        deadline = deadline if deadline <= self.scenario.spec.steps else 0
        frame = ReceivedFrame(Frame(arrival.data), deadline, arrival.sender)
        message_id = MessageId(arrival.sender, arrival.step)
        for listener in arrival.listeners:
            seat = self.seats[listener]
            seat.due += deadline > 0
            seat.session.send(frame, message_id)
