"""Lockstep: each step waits for every daemon, so the run is the simulator's, bit for bit."""

from collections import defaultdict
from collections.abc import Callable
from functools import partial

from agentd.basics.errors import SkyjuryError
from agentd.runtime.jobs import Job, together
from agentd.wire.frames import Frame
from agentd.wire.testbed import Done, Heartbeat, Parcel
from radio_emulator.service.flight import Flight
from radio_emulator.service.seat import Seat


class LockstepFlight(Flight):
    CLOCK = "lockstep"

    async def run_steps(self) -> None:
        first_step = max(1, self.recorder.recorded_step + 1)
        self.helm.open_step = first_step - 1
        await self._with_each_daemon(0, self._take_report)
        await self._wait_for_awaited(first_step)
        for step in range(first_step, self.scenario.steps + 1):
            await self.helm.until_allowed(step)
            self.helm.open_step = step
            await self._kill_and_admit(step)
            await self._with_each_daemon(step, partial(self._open_step, step))
            arrivals: dict[int, list[Parcel]] = defaultdict(list)
            for delivery in self.medium.arrivals_in(step):
                parcel = Parcel(Frame(delivery.data), step, delivery.sender)
                arrivals[delivery.listener].append(parcel)
            await self._with_each_daemon(step, partial(self._close_step, arrivals))

    def _heartbeat(self) -> Heartbeat:
        return Heartbeat(recorded_step=self.recorder.recorded_step)

    async def _with_each_daemon(self, step: int, exchange: Callable[[Seat], Job]) -> None:
        """All at once. One that closed the step under an earlier emulator sits it out."""
        seats = [seat for seat in self.seats.values() if seat.reported_step < step]
        await together(*(self.attend(seat, exchange) for seat in seats))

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

    async def _open_step(self, step: int, seat: Seat) -> None:
        self.send_sensing(seat, step)
        for parcel in await seat.tether.receive_batch():
            self.transmit(seat, parcel)

    async def _close_step(self, arrivals: dict[int, list[Parcel]], seat: Seat) -> None:
        await seat.tether.send_batch(arrivals[seat.agent])
        await self._take_report(seat)

    async def _take_report(self, seat: Seat) -> None:
        self.record(seat, await seat.tether.receive(Done))
