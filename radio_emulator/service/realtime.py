"""Real time: nobody waits for anybody. Frames are relayed as they come and when they are due."""

import asyncio
import math
from functools import partial

import structlog

from agentd.feeds.clock import LATE_AFTER_STEPS
from agentd.runtime.bell import Bell
from agentd.runtime.jobs import alongside
from agentd.wire.frames import Frame
from agentd.wire.pacing import Origin
from agentd.wire.testbed import Done, Heartbeat, Parcel
from radio_emulator.air.waves import Wave
from radio_emulator.live.relay import Relay
from radio_emulator.service.flight import PROGRESS_SECONDS, Flight
from radio_emulator.service.seat import Seat
from radio_emulator.truth.events import MOST_ADDED_EVENTS, EventSpec

# Readings go out ahead of their step, or a hiccup of this process would pass for a sensor fault.
_SENSING_LEAD_SECONDS = 1.0
_MAX_SENSING_LEAD_STEPS = 200
_LULL_STEPS = 0.25  # so long before a step closes, its frames are in and the cores are free
_COUNTDOWN_BEATS = 8
_LAST_PARCELS_SECONDS = 3.0  # a last report can overtake them; waited only if some are missing
_EMPTY_SKY_SECONDS = 0.1  # how often to look at the time while nobody flies

log = structlog.get_logger()


class RealTimeFlight(Flight):
    CLOCK = "realtime"

    async def run_steps(self) -> None:
        self._relay = Relay(self.medium, self.clock, self._deliver)
        self._seat_ended = Bell()
        self._finished: set[int] = set()
        self._sensed_step = max(0, self._open_step - 1)
        self._mark_the_outage()
        daemons = map(self._accompany, self.scenario.mission.ids)
        async with alongside(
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

    def on_events(self, events: list[EventSpec]) -> None:
        """Readings that went out ahead of a move are sent again, and replace the first."""
        if moves := [event.first_step for event in events if event.subject is not None]:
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
            elif self._finished or self._open_step > self.scenario.steps:
                return
            else:
                await self.wait_for_anybody(self._open_step)
                await asyncio.sleep(_EMPTY_SKY_SECONDS)

    async def _accompany(self, agent: int) -> None:
        """One agent's daemons, one after another."""
        if agent in self.seats:
            await self.attend(self.seats[agent], self._take_reports)
        while agent not in self._finished:
            self._seat_ended.ring()
            seat = await self._newcomer(agent)
            unopened = min(self._open_step + 1, self.helm.next_step)  # a pause holds one shut
            if (step := self.first_step_for(seat, max(1, unopened))) is None:
                break
            await self.attend(seat, partial(self._take_back, step))
        if agent in self.awaited:
            self.give_up_on(agent)
        self._seat_ended.ring()

    async def _newcomer(self, agent: int) -> Seat:
        while True:
            seconds = self.lobby.patience_seconds if agent in self.awaited else None
            await self.lobby.absent_after({agent}, seconds)
            if seat := self.lobby.newcomers().get(agent):
                return seat
            self.give_up_on(agent)
            self._seat_ended.ring()

    async def _take_back(self, first_step: int, seat: Seat) -> None:
        seat.tether.on_parcel = partial(self._on_parcel, seat)
        await self.admit(seat, first_step)
        for step in range(seat.reported_step + 1, self._sensed_step + 1):
            self.send_sensing(seat, step)
        await self._take_reports(seat)

    async def _take_reports(self, seat: Seat) -> None:
        seat.tether.on_parcel = partial(self._on_parcel, seat)
        self.world.sky.set_own_radio(seat.agent, seat.has_own_radio)
        while seat.reported_step < seat.last_step:
            self.record(seat, await self._next_report(seat))
        if seat.last_step < self.scenario.steps:
            self.kill(seat)
        else:
            await seat.tether.wait_for_parcels(seat.tally.sent, _LAST_PARCELS_SECONDS)
            self._finished.add(seat.agent)

    async def _next_report(self, seat: Seat) -> Done:
        """Silence during a pause is no fault."""
        while True:
            await self.helm.until_allowed(seat.reported_step + 1)
            pace, steps_away = self.helm.pace, seat.reported_step + 1 - self.clock.now_steps
            due_in_seconds = max(1.0, steps_away) * self.scenario.step_seconds
            try:
                return await seat.tether.receive(Done, due_in_seconds=due_in_seconds)
            except TimeoutError:
                if self.helm.pace == pace:
                    raise

    def _on_parcel(self, seat: Seat, parcel: Parcel) -> None:
        self.transmit(seat, parcel)
        self._relay.wake()

    async def _count_down(self) -> None:
        """Tell the time often: a daemon goes by whichever word reached it fastest."""
        pause = -self.clock.now_ns / 1e9 / _COUNTDOWN_BEATS
        for _ in range(_COUNTDOWN_BEATS):
            await asyncio.sleep(pause)
            self._tell_the_time()

    def _tell_the_time(self) -> None:
        for seat in self.seats.values():
            seat.tether.channel.send(self._heartbeat())

    async def _send_sensings(self) -> None:
        lead = min(_SENSING_LEAD_SECONDS / self.scenario.step_seconds, _MAX_SENSING_LEAD_STEPS)
        lead = math.ceil(lead) + _LULL_STEPS
        lead = 0 if self._ground.trackers else lead  # nobody knows where a real vehicle will be
        due_step = 0.0
        for step in range(self._sensed_step + 1, self.scenario.steps + 1):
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
        fixes = [event.first_step for event in self._ground.live_events if event.action == "fix"]
        self._fixes, unsaved = len(fixes), math.ceil(PROGRESS_SECONDS / self.scenario.step_seconds)
        if fixes:
            step = max(fixes[-1], self.recorder.recorded_step - unsaved) + 1
            for loss in self._ground.trackers.losses(min(step, self._sensed_step + 1)):
                self.world.timeline.add(loss)
                self._ground.live_events.append(loss)

    def _send_sensing(self, step: int) -> None:
        for seat in self.seats.values():
            self.send_sensing(seat, step)

    def _deliver(self, wave: Wave) -> None:
        # A frame due just before a step closes may fairly fall into the next.
        deadline = int(wave.due_ns / self.clock.step_ns + LATE_AFTER_STEPS) + 1
        deadline = deadline if deadline <= self.scenario.steps else 0
        parcel = Parcel(Frame(wave.data), deadline, wave.sender)
        origin = Origin(wave.sender, wave.step)
        for listener in wave.listeners:
            seat = self.seats[listener]
            seat.due += deadline > 0
            seat.tether.send(parcel, origin)
