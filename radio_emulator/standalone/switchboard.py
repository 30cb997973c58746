"""Plain UDP ports on one side, and the medium on the other."""

import asyncio
import itertools
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import structlog

from agentd.basics.dice import Dice, Stream
from agentd.feeds.clock import LATE_AFTER_STEPS, MissionClock
from agentd.links.link import Address
from agentd.mavlink.source import Source
from agentd.mission.geography.terrain import Terrain
from agentd.runtime.jobs import alongside
from agentd.wire.frames import Frame
from agentd.wire.testbed import Pace, Parcel
from radio_emulator.air.accounts import Drop
from radio_emulator.air.ledger import Ledger
from radio_emulator.air.sky import Sky
from radio_emulator.air.waves import Wave
from radio_emulator.control.helm import Helm
from radio_emulator.control.server import serve_control
from radio_emulator.live.relay import Relay
from radio_emulator.live.trackers import Trackers
from radio_emulator.medium import Medium
from radio_emulator.recording.captures import capturing, make_way
from radio_emulator.standalone.motion import Motion
from radio_emulator.standalone.network import Network
from radio_emulator.standalone.port import Port
from radio_emulator.standalone.scene import NetworkScene
from radio_emulator.truth.timeline import Timeline

_MOST_HELD_BYTES = 256 * 2**20  # in the air, or waiting out a pause
_BOOKKEEPING_BYTES = 200

log = structlog.get_logger()


async def emulate_network(network: Network, home: Path, announce: Callable[..., None]) -> None:
    """Until its last step, or until cancelled. `announce` gets the addresses, and the totals."""
    medium = medium_of(network, home)
    pace = Pace(hold_step=0 if network.control.paused else None)
    helm = Helm(medium.sky.timeline, network.check_event, network.steps, pace)
    pcap, links = (name and home / name for name in (network.pcap, network.links_csv))
    sources = {n.id: Source.parse(n.autopilot).under(home) for n in network.nodes if n.autopilot}
    trackers = Trackers(
        sources, network.world.earth, network.world.cell_metres, network.step_seconds
    )
    for warning in trackers.warnings:
        log.warning(warning)
    with _open_ports(network) as ports:
        scene = NetworkScene(network, medium, ports)
        # The files come last, so that a second emulator that finds its ports taken spoils none.
        async with trackers.open(), serve_control(network.control, scene, helm) as addresses:
            make_way([path for path in (pcap, links) if path], log.warning)
            with capturing(medium, pcap=pcap or None, links=links or None) as end_step:
                switchboard = _Switchboard(medium, ports, helm, scene)
                announce(**addresses, nodes={n: str(port.address) for n, port in ports.items()})
                try:
                    await switchboard.run(network.steps, trackers, end_step)
                finally:
                    announce(counters=medium.close().counters(scene.steps[-1]))


def medium_of(network: Network, home: Path) -> Medium:
    radio, world, timeline = network.radio, network.world, Timeline(network.events)
    terrain = Terrain(world.obstacles)
    sky = Sky(
        radio,
        {n.id: radio.reach(n.radio_range, terrain, world.cell_metres) for n in network.nodes},
        Motion(network, home, timeline).positions,
        round(network.step_seconds * 1e9),
        timeline=timeline,
        cell_metres=world.cell_metres,
        seed=network.seed,
    )
    medium = Medium(radio, sky, Dice(network.seed, Stream.RADIO))
    medium.ledger = Ledger()
    return medium


@contextmanager
def _open_ports(network: Network) -> Iterator[dict[int, Port]]:
    owners: dict[Address, int] = {}
    with ExitStack() as stack:
        ports = {}
        for node in network.nodes:
            ports[node.id] = Port(node, network.host.strip("[]"), owners)
            stack.enter_context(ports[node.id].socket)
        yield ports


class _Switchboard:
    def __init__(
        self, medium: Medium, ports: dict[int, Port], helm: Helm, scene: NetworkScene
    ) -> None:
        self._medium, self._ports, self._scene = medium, ports, scene
        self._clock = MissionClock(time.time_ns(), medium.sky.step_ns)
        self._relay = Relay(medium, self._clock, self._note_lateness)
        medium.hand_over = self._hand_over
        self._sent: Counter[int] = Counter()
        self._latest_ns: Counter[int] = Counter()  # when each node last sent
        self._held: list[tuple[int, bytes]] = []
        self._held_bytes = self._resumed_ns = 0
        self._unattached = set(ports)
        helm.follow(self._clock)
        helm.on_pace = self._on_pace
        for port in ports.values():
            medium.mark_dead(port.node)
            self._note_program(port)

    async def run(
        self, steps: int | None, trackers: Trackers, end_step: Callable[[int], None]
    ) -> None:
        loop, scene, medium = asyncio.get_running_loop(), self._scene, self._medium
        with ExitStack() as readers:
            for port in self._ports.values():
                loop.add_reader(port.socket, self._read, port)
                readers.callback(loop.remove_reader, port.socket)
            async with alongside(self._relay.run()):
                for step in itertools.islice(itertools.count(1), steps):
                    for fix in trackers.fixes(step):
                        medium.sky.timeline.add(fix)
                    await self._clock.until(step)
                    self._relay.flush()
                    scene.note(medium.balance().counters(step))
                    medium.sky.timeline.forget_moves_before(scene.steps[0])
                    end_step(step)

    def _read(self, port: Port) -> None:
        overflowed = port.overflowed
        for data, arrived_ns in port.read():
            self._note_program(port)
            if data:  # an empty datagram only says where a program is
                self._take(port.node, data, arrived_ns)
        if lost := (port.overflowed - overflowed) % 2**32:
            self._medium.refuse(port.node, Drop.HOST_LOSS, lost)
        self._relay.wake()

    def _note_program(self, port: Port) -> None:
        if port.node in self._unattached and port.destination:
            self._unattached.remove(port.node)
            self._medium.mark_alive(port.node)
            self._scene.note_program(port.node)

    def _take(self, node: int, data: bytes, arrived_ns: int) -> None:
        if self._medium.airborne_bytes + self._held_bytes > _MOST_HELD_BYTES:
            self._medium.refuse(node, Drop.HOST_LOSS)
        elif self._clock.held_ns:
            self._held.append((node, data))
            self._held_bytes += _BOOKKEEPING_BYTES + len(data)
        else:
            self._transmit(node, data, self._clock.at(arrived_ns))

    def _transmit(self, node: int, data: bytes, sent_ns: int) -> None:
        """Its number picks its dice, so a seed gives a node's nth datagram one fate in any run."""
        self._latest_ns[node] = max(sent_ns, self._latest_ns[node], self._resumed_ns)
        self._medium.transmit(node, Parcel(Frame(data), 0, self._sent[node]), self._latest_ns[node])
        self._sent[node] += 1

    def _on_pace(self) -> None:
        """What came during a pause is sent as time goes on again."""
        if self._held and not self._clock.held_ns:
            step_ns = self._clock.step_ns
            self._resumed_ns = self._clock.now_ns // step_ns * step_ns
            for node, data in self._held:
                self._transmit(node, data, self._resumed_ns)
            self._held, self._held_bytes = [], 0
        self._relay.wake()

    def _hand_over(self, wave: Wave) -> dict[int, Drop]:
        ports, data = self._ports, wave.data
        return {node: reason for node in wave.listeners if (reason := ports[node].send(data))}

    def _note_lateness(self, wave: Wave) -> None:
        if self._clock.now_ns - wave.due_ns > LATE_AFTER_STEPS * self._clock.step_ns:
            self._medium.accounts.late += len(wave.listeners)
