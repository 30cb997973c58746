"""Real time: nobody waits for anybody. Frames are relayed as they come and when they are due."""

import asyncio
from contextlib import suppress
from functools import partial

from agentd.feeds.clock import MissionClock
from agentd.jobs import alongside
from agentd.wire.frames import Frame
from agentd.wire.testbed import Done, Parcel
from radio_emulator.service.flight import Flight
from radio_emulator.service.lobby import Seat

# Readings go out ahead of their step, or a hiccup of this process would pass for a sensor fault.
_SENSING_LEAD_SECONDS = 1.0
_MAX_SENSING_LEAD_STEPS = 200


class RealTimeFlight(Flight):
    CLOCK = "realtime"

    async def run_steps(self) -> None:
        clock = MissionClock(self.start_ns, self.scenario.mission.step_ns)
        transmitted = asyncio.Event()
        for seat in self.seats.values():
            seat.tether.on_parcel = partial(self._on_parcel, seat, transmitted)
        async with alongside(self._send_sensings(clock), self._relay(clock, transmitted)):
            await self.with_each_daemon(self._take_reports)

    def _on_parcel(self, seat: Seat, transmitted: asyncio.Event, parcel: Parcel) -> None:
        self.transmit(seat, parcel)
        transmitted.set()

    async def _send_sensings(self, clock: MissionClock) -> None:
        lead_steps = min(
            _SENSING_LEAD_SECONDS / self.scenario.step_seconds, _MAX_SENSING_LEAD_STEPS
        )
        for step in range(1, self.scenario.steps + 1):
            await clock.until(step - 1 - lead_steps)
            for seat in self.seats.values():
                seat.tether.channel.send(self.world.sense(seat.agent, step))

    async def _relay(self, clock: MissionClock, transmitted: asyncio.Event) -> None:
        while True:
            transmitted.clear()
            for listener, data in self.medium.arrivals(clock.now_ns):
                self.seats[listener].tether.send(Parcel(Frame(data)))
            due_ns = self.medium.next_due_ns
            with suppress(TimeoutError):
                async with asyncio.timeout(
                    None if due_ns is None else (due_ns - clock.now_ns) / 1e9
                ):
                    await transmitted.wait()

    async def _take_reports(self, seat: Seat) -> None:
        for _ in range(self.scenario.steps + 1):
            self.record(
                seat, await seat.tether.receive(Done, due_in_seconds=self.scenario.step_seconds)
            )
        await seat.tether.wait_for_parcels(seat.tally.sent)
