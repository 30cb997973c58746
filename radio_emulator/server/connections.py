"""Accepting daemons, over the network or a serial cable, and keeping one connection for each agent.

The listener knows nothing of steps. It checks each `Hello`, opens a link for that daemon alone, and
keeps the connection pending until the session sends it `Start`. A daemon that comes back gets a new
connection, which replaces its old one. `agentd/testbed/session.py` describes the whole protocol.
"""

import asyncio
import hmac
import itertools
from collections.abc import AsyncIterator, Callable, Iterable, Mapping
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NoReturn

from agentd.agent.report import StepInput
from agentd.common.errors import SkyjuryError
from agentd.common.log import log
from agentd.common.tasks import Notifier, gather_or_fail
from agentd.testbed.messages import (
    VERSION,
    ChannelMessage,
    Heartbeat,
    Hello,
    PacketCounts,
    Refusal,
    TransmittedFrame,
)
from agentd.testbed.session import Channel, ChannelClosed, TestbedSession, open_link
from agentd.transport.devices import check_serial_support
from agentd.transport.link import Address, DatagramLink, listening_on
from radio_emulator.server.config import EmulatorConfig

_HEARTBEAT_SECONDS = 1.0


@dataclass(eq=False)
class DaemonConnection:
    """The emulator's record of one daemon, which lasts as long as one connection."""

    agent: int
    hello: Hello
    channel: Channel
    link: DatagramLink
    number: int
    """Connections are numbered in the order in which they were accepted."""
    session: TestbedSession[TransmittedFrame] = field(init=False)
    """It exists only once the daemon `has_started`."""
    has_started: bool = False
    has_left: bool = False
    reported_step: int = -1
    last_step: int = 0
    """The mission's last step, or the one before the daemon is to be killed."""
    orders_sent: set[int] = field(default_factory=set)
    """Each order is known by its time."""
    counts: PacketCounts = field(default_factory=PacketCounts)
    """The daemon's own counts of datagrams, as of its last report."""
    frames_due: int = 0
    """In real time, this many frames have been sent to it for one of its updates."""
    frames_on_time: int = 0

    @property
    def is_open(self) -> bool:
        return not (self.has_left or self.channel.closed)

    @property
    def is_serial(self) -> bool:
        return self.hello.transport == "serial"

    @property
    def late_frames(self) -> int:
        """The frames that missed their update, not counting those that never came at all."""
        lost = max(0, self.counts.newest - self.counts.received)
        return max(0, self.frames_due - self.frames_on_time - lost)

    def send(self, message: ChannelMessage | StepInput) -> None:
        self.channel.send(message)


class DaemonListener:
    """The listener authenticates daemons, and holds the latest connection of each agent."""

    def __init__(self, config: EmulatorConfig, mission_digest: bytes) -> None:
        self.join_seconds = config.join_seconds
        self.patience_seconds = config.patience_seconds
        self._config = config
        self._tokens: Mapping[int, str] = {agent.id: agent.token for agent in config.agents}
        self._mission_digest = mission_digest
        self._numbers = itertools.count()
        self._daemons: dict[int, DaemonConnection] = {}
        self._resources: dict[int, AsyncExitStack] = {}  # These close each agent's connection.
        self._handshakes: set[asyncio.Task[None]] = set()
        self._joined = Notifier()
        self._is_listening = asyncio.Event()

    @property
    def resent(self) -> int:
        """The number of datagrams that had to be sent again on the channel, in lockstep."""
        return sum(each.session.resent for each in self._daemons.values() if each.has_started)

    @asynccontextmanager
    async def open(self, home: Path) -> AsyncIterator[Address]:
        """Listen on the config's serial ports and its address, and yield the address bound."""
        async with AsyncExitStack() as stack:
            for bridge in self._config.bridges:  # These open first, to outlast their connections.
                check_serial_support()
                from agentd.testbed.serial_tunnel import SerialTunnel

                tunnel = SerialTunnel(home / bridge.device, bridge.baud, accept=self._accept)
                await stack.enter_async_context(tunnel.open())
            address = Address.parse(self._config.listen)
            with listening_on(address):
                server = await asyncio.start_server(
                    lambda reader, writer: self._accept(Channel(reader, writer)), *address
                )
            stack.push_async_callback(self._close_connections)
            self._is_listening.set()
            try:
                yield Address(address.host, server.sockets[0].getsockname()[1])
            finally:
                server.close()
                self._is_listening.clear()
                for handshake in self._handshakes:
                    handshake.cancel()
                await asyncio.gather(*self._handshakes, return_exceptions=True)

    def send_to_all(self, message: ChannelMessage) -> None:
        for daemon in self._daemons.values():
            daemon.send(message)

    async def send_heartbeats(self, heartbeat: Callable[[], Heartbeat]) -> None:
        """Keep telling the daemons that the emulator is alive, so that they can limit each wait."""
        while True:
            await asyncio.sleep(_HEARTBEAT_SECONDS)
            for daemon in self._daemons.values():
                if not daemon.has_left:
                    daemon.send(heartbeat())

    def pending(self) -> dict[int, DaemonConnection]:
        """Return the daemons that are waiting for `Start`, by agent."""
        return {a: d for a, d in self._daemons.items() if d.is_open and not d.has_started}

    async def wait_for_team(self) -> list[DaemonConnection]:
        """Return every agent's daemon, in order of id. The wait starts afresh as each joins."""
        while True:
            while absent := [agent for agent in self._tokens if not self._is_connected(agent)]:
                if not await self._joined.wait(self.join_seconds):
                    self._give_up(absent, "did not join in")
            team = [self._daemons[agent] for agent in sorted(self._daemons)]
            await self._check_links(team)
            if all(daemon.is_open and self._daemons[daemon.agent] is daemon for daemon in team):
                return team

    async def wait_until(self, condition: Callable[[], bool], seconds: float | None) -> bool:
        """Return whether a condition comes true in time. It is tested whenever a daemon joins."""
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while not condition():
                    await self._joined.wait()
        return condition()

    async def wait_for_agents(self, agents: set[int], seconds: float | None) -> set[int]:
        """Wait for these agents to be pending, and return those that did not come in time."""
        await self.wait_until(lambda: agents <= self.pending().keys(), seconds)
        return agents - self.pending().keys()

    async def _check_links(self, team: list[DaemonConnection]) -> None:
        """Check each link, since a device may have lost its power or its cable while it waited."""
        silent = {daemon.agent for daemon in team}

        async def check(daemon: DaemonConnection) -> None:
            await daemon.link.wait_for_peer()
            silent.remove(daemon.agent)

        try:
            async with asyncio.timeout(self.join_seconds):
                await gather_or_fail(*map(check, team))
        except TimeoutError:
            self._give_up(silent, "joined, but then sent nothing for")

    def _give_up(self, agents: Iterable[int], fault: str) -> NoReturn:
        names = ", ".join(f"agent {agent}" for agent in sorted(agents))
        problem = f"{names} {fault} {self.join_seconds:g} s"
        self.send_to_all(Refusal(problem))
        raise SkyjuryError(problem) from None

    def _accept(self, channel: Channel, link: DatagramLink | None = None) -> None:
        """Begin a handshake. A connection over a serial cable has its link already."""
        handshake = asyncio.create_task(self._handshake(channel, link, next(self._numbers)))
        self._handshakes.add(handshake)
        handshake.add_done_callback(self._handshakes.discard)

    async def _handshake(self, channel: Channel, link: DatagramLink | None, number: int) -> None:
        async with AsyncExitStack() as resources:
            resources.push_async_callback(channel.close)
            try:
                await self._is_listening.wait()
                hello = await channel.receive(Hello, patience_seconds=self.join_seconds)
                self._authenticate(hello)
                link = link or await open_link(hello.transport, Address(channel.local_host, 0))
                resources.push_async_callback(link.close)
                self._check_not_joined(hello, channel.peer_host, number)
            except (ChannelClosed, TimeoutError, SkyjuryError) as error:
                reason = str(error) or f"sent nothing for {self.join_seconds:g} s"
                log.warning("refused", peer=channel.peer_host, reason=reason)
                channel.send(Refusal(reason))
                return
            agent = hello.agent
            kept = resources.pop_all()
            if agent in self._daemons:  # The end of this block closes the old connection instead.
                self._daemons[agent].send(Refusal(f"agent {agent} has joined anew"))
                resources.push_async_exit(self._resources[agent])
            self._resources[agent] = kept
            self._daemons[agent] = DaemonConnection(agent, hello, channel, link, number)
            self._joined.notify()
            log.info(
                "joined", agent=agent, pid=hello.pid, transport=hello.transport, port=link.port
            )

    def _authenticate(self, hello: Hello) -> None:
        if hello.version != VERSION:
            raise SkyjuryError(f"it speaks testbed protocol {VERSION}, not {hello.version}")
        token = self._tokens.get(hello.agent)
        if token is None or not hmac.compare_digest(token.encode(), hello.token.encode()):
            raise SkyjuryError(
                f"that is not agent {hello.agent}'s token; give the daemon the files that were "
                "made with this emulator's"
            )
        if hello.mission_digest != self._mission_digest:
            raise SkyjuryError(f"agent {hello.agent}'s mission is not the scenario's")

    def _check_not_joined(self, hello: Hello, host: str, number: int) -> None:
        """Refuse a second process of an agent, and a connection older than its present one."""
        if self._is_connected(hello.agent):
            # A daemon that died on this host would have closed its connection. One that has moved
            # to another host, as a pod does, may have left it hanging.
            present = self._daemons[hello.agent]
            is_second = present.channel.peer_host == host and present.hello.pid != hello.pid
            if is_second or number < present.number:
                raise SkyjuryError(f"agent {hello.agent} has joined already")

    def _is_connected(self, agent: int) -> bool:
        return agent in self._daemons and self._daemons[agent].is_open

    async def _close_connections(self) -> None:
        """Close them all at once, since each may linger for a slow line."""
        await gather_or_fail(*(resources.aclose() for resources in self._resources.values()))
