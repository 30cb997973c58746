"""Real time: nobody waits for anybody. Frames are relayed as they come and when they are due."""

import asyncio
from contextlib import suppress
from functools import partial

from agentd.feeds.clock import LATE_AFTER_STEPS, MissionClock
from agentd.jobs import alongside
from agentd.wire.frames import Frame
from agentd.wire.pacing import Origin
from agentd.wire.testbed import Done, Parcel
from radio_emulator.service.flight import Flight
from radio_emulator.service.lobby import Seat

# Readings go out ahead of their step, or a hiccup of this process would pass for a sensor fault.
_SENSING_LEAD_SECONDS = 1.0
_MAX_SENSING_LEAD_STEPS = 200
_COUNTDOWN_BEATS = 8
_LAST_PARCELS_SECONDS = 3.0  # a last report can overtake them; waited only if some are missing


class RealTimeFlight(Flight):
    CLOCK = "realtime"

    async def run_steps(self) -> None:
        clock, transmitted = self.clock, asyncio.Event()
        for seat in self.seats.values():
            seat.clock = clock
            seat.tether.on_parcel = partial(self._on_parcel, seat, transmitted)
        jobs = self._count_down(clock), self._send_sensings(clock), self._relay(clock, transmitted)
        async with alongside(*jobs):
            await self.with_each_daemon(self._take_reports)
        self._deliver(clock.now_ns)  # too late for any daemon, but it must be counted as late

    def _on_parcel(self, seat: Seat, transmitted: asyncio.Event, parcel: Parcel) -> None:
        self.transmit(seat, parcel)
        transmitted.set()

    async def _count_down(self, clock: MissionClock) -> None:
        """Tell the time often: a daemon goes by whichever word reached it fastest."""
        pause = -clock.now_ns / 1e9 / _COUNTDOWN_BEATS
        for _ in range(_COUNTDOWN_BEATS):
            await asyncio.sleep(pause)
            for seat in self.seats.values():
                seat.send_heartbeat()

    async def _send_sensings(self, clock: MissionClock) -> None:
        lead = min(_SENSING_LEAD_SECONDS / self.scenario.step_seconds, _MAX_SENSING_LEAD_STEPS)
        for step in range(1, self.scenario.steps + 1):
            await clock.until(step - 1 - lead)
            for seat in self.seats.values():
                seat.tether.channel.send(self.world.sense(seat.agent, step))

    async def _relay(self, clock: MissionClock, transmitted: asyncio.Event) -> None:
        while True:
            transmitted.clear()
            self._deliver(clock.now_ns)
            due_ns = self.medium.next_due_ns
            seconds = None if due_ns is None else (due_ns - clock.now_ns) / 1e9
            with suppress(TimeoutError):
                async with asyncio.timeout(seconds):
                    await transmitted.wait()

    def _deliver(self, now_ns: int) -> None:
        step_ns = self.scenario.mission.step_ns
        for delivery in self.medium.arrivals(now_ns):
            # A frame due just before a step closes may fairly fall into the next.
            deadline = int(delivery.due_ns / step_ns + LATE_AFTER_STEPS) + 1
            deadline = deadline if deadline <= self.scenario.steps else 0
            seat = self.seats[delivery.listener]
            seat.due += deadline > 0
            origin = Origin(delivery.sender, delivery.step)
            seat.tether.send(Parcel(Frame(delivery.data), deadline), origin)

    async def _take_reports(self, seat: Seat) -> None:
        for _ in range(self.scenario.steps + 1):
            done = await seat.tether.receive(Done, due_in_seconds=self.scenario.step_seconds)
            self.record(seat, done)
        await seat.tether.wait_for_parcels(seat.tally.sent, _LAST_PARCELS_SECONDS)
