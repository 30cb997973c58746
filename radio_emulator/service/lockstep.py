"""Lockstep: each step waits for every daemon, so the run is the simulator's, bit for bit."""

from collections import defaultdict
from functools import partial

from agentd.wire.frames import Frame
from agentd.wire.testbed import Done, Parcel
from radio_emulator.service.flight import Flight
from radio_emulator.service.lobby import Seat


class LockstepFlight(Flight):
    CLOCK = "lockstep"

    async def run_steps(self) -> None:
        await self.with_each_daemon(self._take_report)
        for step in range(1, self.scenario.steps + 1):
            await self.with_each_daemon(partial(self._open_step, step))
            arrivals: dict[int, list[Parcel]] = defaultdict(list)
            for delivery in self.medium.arrivals_in(step):
                arrivals[delivery.listener].append(Parcel(Frame(delivery.data), step))
            await self.with_each_daemon(partial(self._close_step, arrivals))

    async def _open_step(self, step: int, seat: Seat) -> None:
        seat.tether.channel.send(self.world.sense(seat.agent, step))
        for parcel in await seat.tether.receive_batch():
            self.transmit(seat, parcel)

    async def _close_step(self, arrivals: dict[int, list[Parcel]], seat: Seat) -> None:
        await seat.tether.send_batch(arrivals[seat.agent])
        await self._take_report(seat)

    async def _take_report(self, seat: Seat) -> None:
        self.record(seat, await seat.tether.receive(Done))
