"""Plain UDP ports on one side, and the medium on the other."""

import asyncio
import errno
import itertools
import math
import socket
import struct
import sys
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from agentd.common.defaults import LATE_AFTER_STEPS
from agentd.common.errors import InputError, SkyjuryError, explain
from agentd.common.log import log
from agentd.common.tasks import background_tasks
from agentd.mavlink.source import AutopilotSource
from agentd.mission.coverage import Terrain
from agentd.mission.radio import RadioSpec
from agentd.protocol.frames import Frame
from agentd.testbed.clock import MissionClock
from agentd.testbed.messages import PauseState, TransmittedFrame
from agentd.transport.link import Address
from radio_emulator.events import Timeline
from radio_emulator.radio.counters import Drop, RadioSummary
from radio_emulator.radio.medium import Arrival, Medium
from radio_emulator.radio.propagation import Impairments, Topology
from radio_emulator.run.capture import capturing, clear_captures
from radio_emulator.scenario_file import extract
from radio_emulator.server.network import Motion, Network, NodeSpec
from radio_emulator.server.realtime import AutopilotPositions, Relay
from radio_emulator.web.api import serve_control
from radio_emulator.web.control import RunControl
from radio_emulator.web.views import Json, StateView

# MERGED:
# One node's UDP port, and the one program that may use it.

# Linux can say when a datagram came, how many it has dropped, and that nobody took one of ours.
# Python has no names for these.
_SO_TIMESTAMPNS, _SO_RXQ_OVFL, _IP_RECVERR, _IPV6_RECVERR, _MSG_ERRQUEUE = 35, 40, 11, 25, 0x2000
_TIMESPEC = struct.Struct("@ll")

_BUFFER_BYTES = 8 * 2**20  # the kernel grants what it will
_MAX_DATAGRAM_BYTES = 65_535
_READS_PER_TURN = 64
_FAR_PROGRAM_SECONDS = 30  # how long one on another machine keeps its node in silence


class Datagram(NamedTuple):
    data: bytes
    arrived_ns: int
    """On the monotonic clock, however long the host then kept it waiting."""


class Port:
    def __init__(self, node: NodeSpec, host: str, owners: dict[Address, int]) -> None:
        """`owners` is shared by all ports: the node to which each address in use belongs."""
        self.node, self._owners = node.id, owners
        self.refused = self.overflowed = 0
        self.is_deaf = False
        """Whether nothing was listening when a datagram was last delivered."""
        try:
            family, local = _look_up(Address(host, node.port))
            self._program = _address_in(node, "program", family)
            self._inbox = _address_in(node, "deliver_to", family)
            self.socket = _bound_socket(family, local)
        except OSError as error:
            problem = f"cannot open node {node.id}'s port, {Address(host, node.port)}"
            raise SkyjuryError(f"{problem}: {explain(error)}; check it, and host") from None
        self._is_pinned, self._heard_at = self._program is not None, 0.0
        self.address = Address(*self.socket.getsockname()[:2])
        owners[self.address] = node.id  # or what is delivered to another's port would be sent again
        if self._program:
            owners[self._program] = node.id

    @property
    def destination(self) -> Address | None:
        return self._inbox or self._program

    def read(self) -> Iterator[Datagram]:
        """What its program has sent. Anyone else's is only counted."""
        wall_offset_ns = _wall_offset_ns()
        for _ in range(_READS_PER_TURN):
            try:
                data, notes, _, source = self.socket.recvmsg(_MAX_DATAGRAM_BYTES, 128)
            except BlockingIOError:
                return
            except OSError:  # from another machine, word of a closed port comes later
                self.is_deaf = True
                self._forget_errors()
                continue
            told = {kind: value for _, kind, value in notes}
            if _SO_RXQ_OVFL in told:
                self.overflowed = int.from_bytes(told[_SO_RXQ_OVFL], sys.byteorder)
            if self._admits(Address(*source[:2])):
                yield Datagram(data, _arrived_ns(told.get(_SO_TIMESTAMPNS), wall_offset_ns))

    def send(self, data: bytes) -> Drop | None:
        """Gives why it has not arrived, if that is known at once, as it is on loopback."""
        try:
            self.socket.sendto(data, self.destination or "")
            error = self.socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)
        except OSError as failure:
            error = failure.errno or errno.EIO
        self.is_deaf = error == errno.ECONNREFUSED
        if not error:
            return None
        self._forget_errors()
        return Drop.DEAD_NODE if self.is_deaf else Drop.HOST_LOSS

    def _forget_errors(self) -> None:
        """Or the socket would stay readable for ever."""
        with suppress(OSError):
            while sys.platform == "linux":
                self.socket.recvmsg(0, 0, _MSG_ERRQUEUE)

    def _admits(self, source: Address) -> bool:
        if source != self._program:
            if source in self._owners or not self._is_vacant():
                if not self.refused:
                    log.warning(
                        "refused", node=self.node, peer=str(source), reason="not its program"
                    )
                self.refused += 1
                return False
            self._owners.pop(self._program or source, None)
            self._program, self._owners[source] = source, self.node
            log.info("attached", node=self.node, program=str(source))
        self._heard_at, self.is_deaf = time.monotonic(), self.is_deaf and bool(self._inbox)
        return True

    def _is_vacant(self) -> bool:
        """A program on this machine has gone once its address is free."""
        if self._program is None or self._is_pinned:
            return self._program is None
        try:
            with socket.socket(self.socket.family, socket.SOCK_DGRAM) as probe:
                probe.bind(self._program)
        except OSError as error:
            is_silent = time.monotonic() - self._heard_at > _FAR_PROGRAM_SECONDS
            return error.errno == errno.EADDRNOTAVAIL and is_silent
        return True


def _address_in(node: NodeSpec, key: str, family: int) -> Address | None:
    if (text := getattr(node, key)) is None:
        return None
    try:
        return _look_up(Address.parse(text), family)[1]
    except OSError as error:
        problem = f"node {node.id}'s {key}, {text}, cannot be reached from host"
        raise InputError(f"{problem}: {explain(error)}; both must be IPv4, or both IPv6") from None


def _look_up(address: Address, family: int = socket.AF_UNSPEC) -> tuple[int, Address]:
    family, _, _, _, found = socket.getaddrinfo(*address, family, socket.SOCK_DGRAM)[0]
    return family, Address(str(found[0]), address.port)


def _bound_socket(family: int, address: Address) -> socket.socket:
    udp = socket.socket(family, socket.SOCK_DGRAM)
    try:
        udp.bind(address)
    except OSError:
        udp.close()
        raise
    udp.setblocking(False)
    options = {socket.SO_RCVBUF: _BUFFER_BYTES, socket.SO_SNDBUF: _BUFFER_BYTES}
    if sys.platform == "linux":
        options |= {_SO_TIMESTAMPNS: 1, _SO_RXQ_OVFL: 1}
        with suppress(OSError):
            if family == socket.AF_INET:
                udp.setsockopt(socket.IPPROTO_IP, _IP_RECVERR, 1)
            else:
                udp.setsockopt(socket.IPPROTO_IPV6, _IPV6_RECVERR, 1)
    for option, value in options.items():
        with suppress(OSError):
            udp.setsockopt(socket.SOL_SOCKET, option, value)
    return udp


def _wall_offset_ns() -> int:
    """The wall clock less the monotonic. A stall between the two readings can only add to it."""
    return min(-time.monotonic_ns() + time.time_ns() for _ in range(2))


def _arrived_ns(stamp: bytes | None, wall_offset_ns: int) -> int:
    if stamp is None or len(stamp) != _TIMESPEC.size:
        return time.monotonic_ns()
    seconds, nanoseconds = _TIMESPEC.unpack(stamp)
    return min(time.monotonic_ns(), int(seconds * 10**9 + nanoseconds) - wall_offset_ns)


# MERGED:
# What the API tells of a network of plain programs.

STEPS_KEPT = 10_000


class NetworkView(StateView):
    def __init__(self, network: Network, medium: Medium, ports: Mapping[int, Port]) -> None:
        super().__init__(medium.topology, medium)
        self._network, self._ports = network, ports
        self._history: deque[RadioSummary] = deque(
            [medium.snapshot().at_step(0)], maxlen=STEPS_KEPT
        )
        self._step = 0
        self._attached: dict[int, int] = {}  # the step from which each has had a program
        self._deaf_since: dict[int, int] = {}

    def note(self, step: int, counters: RadioSummary) -> None:
        """As each step ends."""
        self._history.append(counters)
        self._step = step
        deaf = (node for node, port in self._ports.items() if port.is_deaf)
        self._deaf_since = {node: self._deaf_since.get(node, step) for node in deaf}

    def note_program(self, node: int) -> None:
        self._attached.setdefault(node, self.steps[-1])

    @property
    def steps(self) -> range:
        return range(self._step + 1 - len(self._history), self._step + 1)

    def setup(self) -> Json:
        network, world = self._network, self._network.world
        setup = self._describe(network.name, network.steps, world.size, world.obstacles)
        for node in setup["nodes"]:
            node["address"] = str(self._ports[node["id"]].address)
        return setup

    def state(self, step: int) -> Json:
        state = super().state(step)
        for node in state["nodes"]:
            port = self._ports[node["id"]]
            node |= {"program": port.destination and str(port.destination), "refused": port.refused}
        return state

    def counters_at(self, step: int) -> RadioSummary:
        return self._history[step - self.steps.start]

    def absent_at(self, step: int) -> set[int]:
        timeline, since = self.topology.timeline, self._attached
        return {
            node
            for node in self._ports
            if not since.get(node, math.inf) <= step < self._deaf_since.get(node, math.inf)
            or timeline.is_off(node, step)
        }

    def why(self, listener: int, sender: int, step: int) -> Json:
        why = super().why(listener, sender, step)
        if refused := self._ports[sender].refused:
            why["detail"] += f" Datagrams from others than {sender}'s program: {refused:,} refused."
        return why


# MERGED:
# Plain UDP ports on one side, and the medium on the other.

_MOST_HELD_BYTES = 256 * 2**20  # in the air, or waiting out a pause
_BOOKKEEPING_BYTES = 200


async def emulate_network(network: Network, home: Path, announce: Callable[..., None]) -> None:
    """Until its last step, or until cancelled. `announce` gets the addresses, and the totals."""
    medium = medium_of(network, home)
    pace = PauseState(hold_step=0 if network.control.paused else None)
    helm = RunControl(medium.topology.timeline, network.check_event, network.steps, pace)
    pcap, links = (name and home / name for name in (network.pcap, network.links_csv))
    sources = {
        n.id: AutopilotSource.parse(n.autopilot).resolved_in(home)
        for n in network.nodes
        if n.autopilot
    }
    trackers = AutopilotPositions(
        sources, network.world.local_frame, network.world.cell_metres, network.step_seconds
    )
    for warning in trackers.warnings:
        log.warning(warning)
    with _open_ports(network) as ports:
        scene = NetworkView(network, medium, ports)
        # The files come last, so that a second emulator that finds its ports taken spoils none.
        async with trackers.open(), serve_control(network.control, scene, helm) as addresses:
            clear_captures([path for path in (pcap, links) if path], log.warning)
            with capturing(medium, pcap=pcap or None, links=links or None) as end_step:
                switchboard = _UdpEmulator(medium, ports, helm, scene)
                announce(**addresses, nodes={n: str(port.address) for n, port in ports.items()})
                try:
                    await switchboard.run(network.steps, trackers, end_step)
                finally:
                    announce(counters=medium.close().at_step(scene.steps[-1]))


def medium_of(network: Network, home: Path) -> Medium:
    radio = extract(RadioSpec, network.radio)
    world, timeline = network.world, Timeline(network.events)
    terrain = Terrain(world.obstacles)
    topology = Topology(
        radio,
        extract(Impairments, network.radio),
        {n.id: radio.coverage(n.radio_range, terrain, world.cell_metres) for n in network.nodes},
        Motion(network, home, timeline).positions,
        round(network.step_seconds * 1e9),
        timeline=timeline,
        cell_metres=world.cell_metres,
        seed=network.seed,
    )
    return Medium(topology, count_links=True)


@contextmanager
def _open_ports(network: Network) -> Iterator[dict[int, Port]]:
    owners: dict[Address, int] = {}
    with ExitStack() as stack:
        ports = {}
        for node in network.nodes:
            ports[node.id] = Port(node, network.host.strip("[]"), owners)
            stack.enter_context(ports[node.id].socket)
        yield ports


class _UdpEmulator:
    def __init__(
        self, medium: Medium, ports: dict[int, Port], helm: RunControl, scene: NetworkView
    ) -> None:
        self._medium, self._ports, self._scene = medium, ports, scene
        self._clock = MissionClock(time.time_ns(), medium.topology.step_ns)
        self._relay = Relay(medium, self._clock, self._note_lateness, self._hand_over)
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
        self, steps: int | None, trackers: AutopilotPositions, end_step: Callable[[int], None]
    ) -> None:
        loop, scene, medium = asyncio.get_running_loop(), self._scene, self._medium
        with ExitStack() as readers:
            for port in self._ports.values():
                loop.add_reader(port.socket, self._read, port)
                readers.callback(loop.remove_reader, port.socket)
            async with background_tasks(self._relay.run()):
                for step in itertools.islice(itertools.count(1), steps):
                    for fix in trackers.fixes(step):
                        medium.topology.timeline.add(fix)
                    await self._clock.until(step)
                    self._relay.flush()
                    scene.note(step, medium.snapshot().at_step(step))
                    medium.topology.timeline.forget_moves_before(scene.steps[0])
                    end_step(step)

    def _read(self, port: Port) -> None:
        overflowed = port.overflowed
        for data, arrived_ns in port.read():
            self._note_program(port)
            if data:  # an empty datagram only says where a program is
                self._take(port.node, data, arrived_ns)
        if lost := (port.overflowed - overflowed) % 2**32:
            self._medium.drop_unsent(port.node, Drop.HOST_LOSS, lost)
        self._relay.wake()

    def _note_program(self, port: Port) -> None:
        if port.node in self._unattached and port.destination:
            self._unattached.remove(port.node)
            self._medium.mark_alive(port.node)
            self._scene.note_program(port.node)

    def _take(self, node: int, data: bytes, arrived_ns: int) -> None:
        if self._medium.in_transit_bytes + self._held_bytes > _MOST_HELD_BYTES:
            self._medium.drop_unsent(node, Drop.HOST_LOSS)
        elif self._clock.held_ns:
            self._held.append((node, data))
            self._held_bytes += _BOOKKEEPING_BYTES + len(data)
        else:
            self._transmit(node, data, self._clock.at(arrived_ns))

    def _transmit(self, node: int, data: bytes, sent_ns: int) -> None:
        """Its number picks its draws, so a seed gives a node's nth datagram one fate in any run."""
        self._latest_ns[node] = max(sent_ns, self._latest_ns[node], self._resumed_ns)
        self._medium.transmit(
            node, TransmittedFrame(Frame(data), 0, self._sent[node]), self._latest_ns[node]
        )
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

    def _hand_over(self, arrival: Arrival) -> dict[int, Drop]:
        ports, data = self._ports, arrival.data
        return {node: reason for node in arrival.listeners if (reason := ports[node].send(data))}

    def _note_lateness(self, arrival: Arrival) -> None:
        if self._clock.now_ns - arrival.due_ns > LATE_AFTER_STEPS * self._clock.step_ns:
            self._medium.counters.late += len(arrival.listeners)
