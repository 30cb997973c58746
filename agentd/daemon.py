"""The asyncio shell around one `Node`: it decides when things happen, and never what."""

from contextlib import nullcontext

import structlog

from agentd.attacks import make_node
from agentd.config import Setup
from agentd.feeds.clock import LATE_AFTER_STEPS, MissionClock
from agentd.jobs import together
from agentd.links.channel import ChannelClosed
from agentd.links.tether import Tether
from agentd.logbook import LOGBOOK
from agentd.node import Node
from agentd.report import Report
from agentd.wire.rejections import Reason
from agentd.wire.signing import Sortie
from agentd.wire.testbed import Done, End, Logged, Parcel, Sensing

# Peers close the last step at the instant that this one opens. Speaking a little later keeps our
# message out of the update that a slightly slower peer has yet to finish.
BROADCAST_AFTER_STEPS = 0.25

log = structlog.get_logger()


async def fly(setup: Setup) -> None:
    """Fly one sortie, from joining the emulator until it has recorded the end."""
    mission = setup.mission
    async with setup.feed.join(setup.agent, mission.digest) as (start, tether):
        clock, channel = MissionClock(start.start_ns, mission.step_ns), tether.channel
        clock.tell(start.mission_ns)
        channel.on_heartbeat = lambda heartbeat: clock.tell(heartbeat.mission_ns)
        sortie = Sortie(mission.digest, setup.roster, start.start_ns)
        daemon = Daemon(make_node(mission, sortie, setup.agent, setup.key, setup.orders), tether)
        sending_log = LOGBOOK.copied_to(lambda line: channel.send(Logged(line)))
        with sending_log if start.send_log else nullcontext():
            log.info("started", clock=start.clock, steps=mission.spec.steps)
            if start.clock == "lockstep":
                await daemon.fly_in_lockstep()
            else:
                await daemon.fly_in_real_time(clock)


class Daemon:
    def __init__(self, node: Node, tether: Tether) -> None:
        self._node, self._tether = node, tether
        self._steps = range(1, node.mission.spec.steps + 1)
        self._sensings: dict[int, Sensing] = {}
        self._punctual = 0
        self._reasons_logged: set[str] = set()
        tether.on_stranger = lambda: node.count_rejection(Reason.NOT_FROM_EMULATOR)

    async def fly_in_real_time(self, clock: MissionClock) -> None:
        self._tether.on_parcel = self._receive
        await together(self._step_on_own_timer(clock), self._collect_sensings())

    async def fly_in_lockstep(self) -> None:
        node, tether = self._node, self._tether
        self._report(node.launch())
        for step in self._steps:
            sensing = self._checked(await tether.receive(Sensing))
            await tether.send_batch(self._parcels(step))
            for parcel in await tether.receive_batch():
                node.receive(parcel.frame.data)
            self._report(node.update(step, sensing.position, sensing.readings))
        await tether.receive(End)

    async def _step_on_own_timer(self, clock: MissionClock) -> None:
        """Wait for nobody. A step that is late still runs, in its turn."""
        self._report(self._node.launch())
        for step in self._steps:
            await clock.until(step - 1 + BROADCAST_AFTER_STEPS)
            for parcel in self._parcels(step):
                self._tether.send(parcel)
            await clock.until(step)
            if sensing := self._sensings.pop(step, None):
                report = self._node.update(step, sensing.position, sensing.readings)
            else:
                report = self._node.update(step, position=None, readings=None)
            self._report(report, late=clock.now_steps > step + LATE_AFTER_STEPS)

    async def _collect_sensings(self) -> None:
        while isinstance(message := await self._tether.receive(Sensing, End), Sensing):
            if message.step > self._node.step:
                self._sensings[message.step] = self._checked(message)

    def _checked(self, sensing: Sensing) -> Sensing:
        if strangers := sensing.readings.keys() - self._node.mission.index.keys():
            raise ChannelClosed(f"sent a reading of an unknown agent, {min(strangers)}")
        return sensing

    def _receive(self, parcel: Parcel) -> None:
        self._punctual += parcel.step > self._node.step
        self._node.receive(parcel.frame.data)

    def _parcels(self, step: int) -> list[Parcel]:
        return [Parcel(frame, step, n) for n, frame in enumerate(self._node.broadcast(step))]

    def _report(self, report: Report, *, late: bool = False) -> None:
        for subject, verdict in report.verdicts.items():
            log.info("verdict", step=report.step, subject=subject, verdict=verdict.value)
        # Once for each reason, or a hostile peer could fill the disk. The report has the counts.
        for reason in report.rejected.keys() - self._reasons_logged:
            log.warning("rejected", step=report.step, reason=reason)
            self._reasons_logged.add(reason)
        if report.step == self._steps[-1]:
            log.info("finished", step=report.step, resent=self._tether.resent)
        # After the log, since the emulator reads nothing that follows the last report.
        self._tether.channel.send(Done(report, late, self._tether.tally, self._punctual))
