"""Real time: nobody waits for anybody. Frames are relayed as they come and when they are due."""

import asyncio
import math
from contextlib import suppress
from functools import partial

from agentd.feeds.clock import LATE_AFTER_STEPS
from agentd.jobs import alongside
from agentd.wire.frames import Frame
from agentd.wire.pacing import Origin
from agentd.wire.testbed import Done, Heartbeat, Parcel
from radio_emulator.service.flight import Flight
from radio_emulator.service.seat import Seat

# Readings go out ahead of their step, or a hiccup of this process would pass for a sensor fault.
_SENSING_LEAD_SECONDS = 1.0
_MAX_SENSING_LEAD_STEPS = 200
_COUNTDOWN_BEATS = 8
_LAST_PARCELS_SECONDS = 3.0  # a last report can overtake them; waited only if some are missing
_EMPTY_SKY_SECONDS = 0.1  # how often to look at the time while nobody flies


class RealTimeFlight(Flight):
    CLOCK = "realtime"

    async def run_steps(self) -> None:
        self._transmitted, self._seat_ended = asyncio.Event(), asyncio.Event()
        self._finished: set[int] = set()
        self._sensed_step = max(0, self._open_step - 1)
        daemons = map(self._accompany, self.scenario.mission.ids)
        async with alongside(self._count_down(), self._send_sensings(), self._relay(), *daemons):
            await self._until_over()
        self._deliver(self.clock.now_ns)  # too late for any daemon, but it must be counted as late

    def _heartbeat(self) -> Heartbeat:
        return Heartbeat(self.clock.now_ns, self.recorder.recorded_step)

    @property
    def _open_step(self) -> int:
        return math.floor(self.clock.now_steps) + 1

    async def _until_over(self) -> None:
        while True:
            if self.awaited or self.seats.keys() - self._finished:
                self._seat_ended.clear()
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
            self._seat_ended.set()
            seat = await self._newcomer(agent)
            if (step := self.first_step_for(seat, max(1, self._open_step + 1))) is None:
                break
            await self.attend(seat, partial(self._take_back, step))
        if agent in self.awaited:
            self.give_up_on(agent)
        self._seat_ended.set()

    async def _newcomer(self, agent: int) -> Seat:
        while True:
            try:
                async with asyncio.timeout(
                    self.lobby.patience_seconds if agent in self.awaited else None
                ):
                    await self.lobby.until(lambda: agent in self.lobby.newcomers())
                    return self.lobby.newcomers()[agent]
            except TimeoutError:
                self.give_up_on(agent)
                self._seat_ended.set()

    async def _take_back(self, first_step: int, seat: Seat) -> None:
        seat.tether.on_parcel = partial(self._on_parcel, seat)
        await self.admit(seat, first_step)
        for step in range(seat.reported_step + 1, self._sensed_step + 1):
            seat.tether.channel.send(self.world.sense(seat.agent, step))
        await self._take_reports(seat)

    async def _take_reports(self, seat: Seat) -> None:
        seat.tether.on_parcel = partial(self._on_parcel, seat)
        while seat.reported_step < seat.last_step:
            steps_away = max(1.0, seat.reported_step + 1 - self.clock.now_steps)
            due_in_seconds = steps_away * self.scenario.step_seconds
            self.record(seat, await seat.tether.receive(Done, due_in_seconds=due_in_seconds))
        if seat.last_step < self.scenario.steps:
            self.kill(seat)
        else:
            await seat.tether.wait_for_parcels(seat.tally.sent, _LAST_PARCELS_SECONDS)
            self._finished.add(seat.agent)

    def _on_parcel(self, seat: Seat, parcel: Parcel) -> None:
        self.transmit(seat, parcel)
        self._transmitted.set()

    async def _count_down(self) -> None:
        """Tell the time often: a daemon goes by whichever word reached it fastest."""
        pause = -self.clock.now_ns / 1e9 / _COUNTDOWN_BEATS
        for _ in range(_COUNTDOWN_BEATS):
            await asyncio.sleep(pause)
            for seat in self.seats.values():
                seat.tether.channel.send(self._heartbeat())

    async def _send_sensings(self) -> None:
        lead = min(_SENSING_LEAD_SECONDS / self.scenario.step_seconds, _MAX_SENSING_LEAD_STEPS)
        for step in range(self._sensed_step + 1, self.scenario.steps + 1):
            await self.clock.until(step - 1 - lead)
            for seat in self.seats.values():
                seat.tether.channel.send(self.world.sense(seat.agent, step))
            self._sensed_step = step

    async def _relay(self) -> None:
        while True:
            self._transmitted.clear()
            self._deliver(self.clock.now_ns)
            due_ns = self.medium.next_due_ns
            seconds = None if due_ns is None else (due_ns - self.clock.now_ns) / 1e9
            with suppress(TimeoutError):
                async with asyncio.timeout(seconds):
                    await self._transmitted.wait()

    def _deliver(self, now_ns: int) -> None:
        step_ns = self.scenario.mission.step_ns
        for delivery in self.medium.arrivals(now_ns):
            # A frame due just before a step closes may fairly fall into the next.
            deadline = int(delivery.due_ns / step_ns + LATE_AFTER_STEPS) + 1
            deadline = deadline if deadline <= self.scenario.steps else 0
            seat = self.seats[delivery.listener]
            seat.due += deadline > 0
            origin = Origin(delivery.sender, delivery.step)
            seat.tether.send(Parcel(Frame(delivery.data), deadline, delivery.sender), origin)
