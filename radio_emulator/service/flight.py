"""What a mission needs of the emulator under either clock."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar

import structlog

from agentd.errors import SkyjuryError
from agentd.feeds.clock import MissionClock
from agentd.jobs import Job, together
from agentd.links.channel import ChannelClosed
from agentd.wire.encoding import is_belief
from agentd.wire.testbed import Clock, Done, Parcel, Start
from radio_emulator.medium import Drop, Medium
from radio_emulator.recording.formats import Summary
from radio_emulator.recording.recorder import Recorder, StepSink
from radio_emulator.scenario import Scenario
from radio_emulator.service.lobby import Seat
from radio_emulator.world import World

_COUNTDOWN_NS = 300_000_000  # time for every daemon to hear of the start before it comes
_SERIAL_COUNTDOWN_NS = 1_500_000_000  # and on a cable, to hear of it at the third try

log = structlog.get_logger()


class Flight(ABC):
    CLOCK: ClassVar[Clock]

    def __init__(
        self, scenario: Scenario, seats: list[Seat], sink: StepSink, *, full: bool
    ) -> None:
        self.scenario = scenario
        self.seats = {seat.agent: seat for seat in seats}
        self.world = World(scenario)
        self.medium = Medium.of(scenario, self.world)
        self.recorder = Recorder(scenario, self.world, sink, full=full)
        serial = any(seat.serial for seat in seats)
        self.start_ns = time.time_ns() + (_SERIAL_COUNTDOWN_NS if serial else _COUNTDOWN_NS)
        self.clock = MissionClock(self.start_ns, scenario.mission.step_ns)

    async def fly(self) -> Summary:
        for seat in self.seats.values():
            seat.tether.channel.send(
                Start(
                    self.CLOCK,
                    self.start_ns,
                    seat.port,
                    seat.ticket,
                    self.clock.now_ns,
                    seat.sends_log,
                )
            )
        log.info("started", clock=self.CLOCK, steps=self.scenario.steps)
        await self.run_steps()
        accounts = self.medium.close()
        for seat in self.seats.values():
            accounts.reconcile(
                seat.tether.tally,
                seat.tally,
                listeners=len(self.seats) - 1,
                dead=seat.left,
                lost_to=Drop.SERIAL_LINE if seat.serial else Drop.HOST_LOSS,
            )
            accounts.late += 0 if seat.left else _late_frames(seat)
        pids = {seat.agent: seat.pid for seat in self.seats.values()}
        return self.recorder.summarise(accounts, pids)

    @abstractmethod
    async def run_steps(self) -> None:
        """Return once every daemon that is left has reported the last step."""

    async def with_each_daemon(self, exchange: Callable[[Seat], Job]) -> None:
        """All at once. The mission goes on without a daemon that leaves, but not one that hangs."""
        await together(*(self._attend(s, exchange) for s in self.seats.values() if not s.left))
        if all(seat.left for seat in self.seats.values()):
            raise SkyjuryError("every agent has left before the end of the mission")

    def transmit(self, seat: Seat, parcel: Parcel) -> None:
        if 1 <= parcel.step <= self.scenario.steps:
            self.medium.transmit(seat.agent, parcel)

    def record(self, seat: Seat, done: Done) -> None:
        report = done.report
        if (report.agent, report.step) != (seat.agent, seat.reported_step + 1):
            raise ChannelClosed(f"reported step {report.step} of agent {report.agent} out of turn")
        shape = self.scenario.mission.hypotheses.shape
        if not all(is_belief(b, shape) for b in (report.local_belief, report.actual_belief)):
            raise ChannelClosed("reported something that is not a belief")
        seat.reported_step, seat.tally, seat.punctual = report.step, done.tally, done.punctual
        self.recorder.add(report, late=done.late)

    async def _attend(self, seat: Seat, exchange: Callable[[Seat], Job]) -> None:
        try:
            await exchange(seat)
        except ChannelClosed as reason:
            log.warning("left", agent=seat.agent, after_step=seat.reported_step, reason=str(reason))
            seat.left = True
            self.medium.mark_dead(seat.agent)
            self.recorder.stop_expecting(seat.agent)
            await seat.tether.channel.close()
        except TimeoutError:
            raise SkyjuryError(_silence(seat)) from None


def _late_frames(seat: Seat) -> int:
    """A frame that never came is lost, and must not count as late too."""
    lost = max(0, seat.tally.newest - seat.tally.received)
    return max(0, seat.due - seat.punctual - lost)


def _silence(seat: Seat) -> str:
    step = seat.reported_step + 1
    problem = f"agent {seat.agent} stopped answering before it had reported step {step}"
    if not seat.serial:
        return problem
    return (
        f"{problem}; check its power and the cable on {seat.tether.channel.peer_host}, "
        "or allow a longer silence with --patience"
    )
