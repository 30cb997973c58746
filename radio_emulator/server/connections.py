"""The serial bridge: a device at the end of a cable joins the emulated air as one node."""

import asyncio
import hmac
import secrets
from collections.abc import AsyncIterator, Callable, Iterable, Mapping, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NoReturn

from agentd.common.errors import SkyjuryError
from agentd.common.log import log
from agentd.common.tasks import Notifier, gather_or_fail
from agentd.testbed.messages import (
    TICKET_BYTES,
    VERSION,
    End,
    Heartbeat,
    Hello,
    PacketCounts,
    Refusal,
    TransmittedFrame,
)
from agentd.testbed.session import Channel, ChannelClosed, TestbedSession, open_link
from agentd.transport.devices import check_serial_support
from agentd.transport.link import Address, DatagramLink, listening_on
from radio_emulator.server.config import BridgeConfig

# MERGED:
# One connection of one daemon, as the emulator sees it. A daemon that rejoins gets a new seat.


@dataclass(eq=False)
class DaemonConnection:
    agent: int
    pid: int
    port: int
    ticket: bytes
    session: TestbedSession[TransmittedFrame]
    serial: bool = False
    start_ns: int | None = None
    """Of the run that the daemon is flying already, if it is."""
    has_own_radio: bool = False
    roster_digest: bytes = b""
    orders_handed: set[int] = field(default_factory=set)
    """The times of the orders that it has been handed."""
    has_started: bool = False
    left: bool = False
    reported_step: int = -1
    last_step: int = 0
    """The mission's, or the one before the daemon is to be killed."""
    counts: PacketCounts = field(default_factory=PacketCounts)
    """The daemon's own count of datagrams, as of its last report."""
    due: int = 0
    on_time: int = 0
    """In real time: how many frames were due for its updates, and how many came in time."""

    @property
    def is_occupied(self) -> bool:
        return not (self.left or self.session.channel.closed)

    @property
    def late_frames(self) -> int:
        """A frame that never came is lost, and must not count as late too."""
        lost = max(0, self.counts.newest - self.counts.received)
        return max(0, self.due - self.on_time - lost)


# MERGED:
# Where daemons join: each proves who it is, and gets a seat with a port of its own.

HEARTBEAT_SECONDS = 1.0


class DaemonListener:
    def __init__(
        self,
        tokens: Mapping[int, str],
        mission_digest: bytes,
        join_seconds: float,
        patience_seconds: float,
    ) -> None:
        self._tokens, self._mission_digest = tokens, mission_digest
        self.join_seconds, self.patience_seconds = join_seconds, patience_seconds
        self.heartbeat: Callable[[], Heartbeat] = Heartbeat
        self._callers = 0
        self._turns: dict[int, int] = {}  # which caller has each seat
        self._seats: dict[int, DaemonConnection] = {}
        self._newcomer = Notifier()
        self._greetings: set[asyncio.Task[None]] = set()
        self._resources: dict[int, AsyncExitStack] = {}  # what each seat holds open
        self._open = asyncio.Event()

    @asynccontextmanager
    async def open(self, address: Address) -> AsyncIterator[Address]:
        """Listen until the block ends, and then close every seat. Gives the address bound."""
        with listening_on(address):
            server = await asyncio.start_server(self._on_connection, *address)
        async with AsyncExitStack() as stack:
            stack.push_async_callback(self._close_seats)
            self._open.set()
            try:
                yield Address(address.host, server.sockets[0].getsockname()[1])
            finally:
                server.close()
                self._open.clear()
                for greeting in self._greetings:
                    greeting.cancel()
                await asyncio.gather(*self._greetings, return_exceptions=True)

    async def whole_team(self) -> list[DaemonConnection]:
        """Every agent's seat, in order of id. The wait starts afresh with each that joins."""
        while True:
            await self._fill_seats()
            seats = [self._seats[agent] for agent in sorted(self._seats)]
            await self._call_roll(seats)
            if all(self._is_seated(s.agent) and self._seats[s.agent] is s for s in seats):
                return seats

    async def beat(self) -> None:
        """Tell daemons for ever that we are alive, so that they can bound their waits."""
        while True:
            await asyncio.sleep(HEARTBEAT_SECONDS)
            for seat in self._seats.values():
                if not seat.left:
                    seat.session.channel.send(self.heartbeat())

    def newcomers(self) -> dict[int, DaemonConnection]:
        """The daemons that wait to be given a start."""
        return {a: s for a, s in self._seats.items() if not s.has_started and s.is_occupied}

    async def until(self, condition: Callable[[], bool], seconds: float | None) -> bool:
        """Whether it came to hold in that time. It is tried again whenever a daemon joins."""
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while not condition():
                    await self._newcomer.wait()
        return condition()

    async def absent_after(self, agents: set[int], seconds: float | None) -> set[int]:
        """Wait for these to be among the newcomers. Gives those that did not come."""
        await self.until(lambda: agents <= self.newcomers().keys(), seconds)
        return agents - self.newcomers().keys()

    def dismiss(self) -> None:
        for seat in self._seats.values():
            seat.session.channel.send(End())

    @property
    def resent(self) -> int:
        return sum(seat.session.resent for seat in self._seats.values())

    def welcome(self, channel: Channel, cable: DatagramLink | None = None) -> None:
        """A daemon has called. One that came by a cable brings its link with it."""
        self._callers += 1
        greeting = asyncio.create_task(self._greet(channel, cable, self._callers))
        self._greetings.add(greeting)
        greeting.add_done_callback(self._greetings.discard)

    async def _fill_seats(self) -> None:
        while absent := [agent for agent in self._tokens if not self._is_seated(agent)]:
            if not await self._newcomer.wait(self.join_seconds):
                self._give_up(absent, "did not join in")

    async def _call_roll(self, seats: list[DaemonConnection]) -> None:
        """A device may have lost its power or its cable while it waited for the rest."""
        silent = {seat.agent for seat in seats}

        async def call(seat: DaemonConnection) -> None:
            await seat.session.link.wait_for_peer()
            silent.remove(seat.agent)

        try:
            async with asyncio.timeout(self.join_seconds):
                await gather_or_fail(*map(call, seats))
        except TimeoutError:
            self._give_up(silent, "joined, but then said nothing for")

    def _give_up(self, agents: Iterable[int], fault: str) -> NoReturn:
        names = ", ".join(f"agent {agent}" for agent in sorted(agents))
        problem = f"{names} {fault} {self.join_seconds:g} s"
        for seat in self._seats.values():
            seat.session.channel.send(Refusal(problem))
        raise SkyjuryError(problem) from None

    def _on_connection(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self.welcome(Channel(reader, writer))

    async def _greet(self, channel: Channel, cable: DatagramLink | None, turn: int) -> None:
        async with AsyncExitStack() as resources:
            resources.push_async_callback(channel.close)
            try:
                await self._open.wait()
                hello = await channel.receive(Hello, patience_seconds=self.join_seconds)
                self._check_identity(hello)
                link = cable or await open_link(hello.transport, Address(channel.local_host, 0))
                resources.push_async_callback(link.close)
                self._check_vacancy(hello, channel.peer_host, turn)
                self._turns[hello.agent] = turn
                self._seat(hello, channel, link, resources)
            except (ChannelClosed, TimeoutError, SkyjuryError) as error:
                reason = str(error) or f"said nothing for {self.join_seconds:g} s"
                log.warning("refused", peer=channel.peer_host, reason=reason)
                channel.send(Refusal(reason))

    def _check_identity(self, hello: Hello) -> None:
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

    def _check_vacancy(self, hello: Hello, host: str, turn: int) -> None:
        if self._is_seated(hello.agent):
            # A daemon that died on this host would have closed its connection. One that has moved
            # to another, as a pod does, may have left it hanging.
            seat = self._seats[hello.agent]
            is_twin = seat.session.channel.peer_host == host and seat.pid != hello.pid
            if is_twin or turn < self._turns[hello.agent]:
                raise SkyjuryError(f"agent {hello.agent} has joined already")

    def _is_seated(self, agent: int) -> bool:
        """A daemon that goes away frees its seat for its successor."""
        return agent in self._seats and self._seats[agent].is_occupied

    def _seat(
        self, hello: Hello, channel: Channel, link: DatagramLink, resources: AsyncExitStack
    ) -> None:
        """The seat takes over `resources`, and leaves its predecessor's there to be closed."""
        agent, ticket = hello.agent, secrets.token_bytes(TICKET_BYTES)
        predecessor, self._resources[agent] = self._resources.get(agent), resources.pop_all()
        if predecessor:
            self._seats[agent].session.channel.send(Refusal(f"agent {agent} has joined anew"))
            resources.push_async_exit(predecessor)
        daemon = Address(channel.peer_host, hello.port)
        session = TestbedSession(
            TransmittedFrame, channel, link, daemon, ticket, self.patience_seconds
        )
        serial = hello.transport == "serial"
        seat = DaemonConnection(
            agent, hello.pid, link.port, ticket, session, serial, hello.start_ns
        )
        seat.has_own_radio, seat.roster_digest = hello.has_own_radio, hello.roster_digest
        self._seats[agent] = seat
        self._newcomer.notify()
        log.info("joined", agent=agent, pid=hello.pid, transport=hello.transport, port=link.port)

    async def _close_seats(self) -> None:
        """All at once, since each may linger for a slow line."""
        await gather_or_fail(*(resources.aclose() for resources in self._resources.values()))


# MERGED:
# The serial bridge: a device at the end of a cable joins the emulated air as one node.


@asynccontextmanager
async def bridges(
    configs: Sequence[BridgeConfig], home: Path, lobby: DaemonListener
) -> AsyncIterator[None]:
    """Show whoever calls on these ports into the lobby, as if it had come by the network."""
    async with AsyncExitStack() as stack:
        for config in configs:
            check_serial_support()
            from agentd.testbed.serial_tunnel import SerialTunnel

            cable = SerialTunnel(home / config.device, config.baud, accept=lobby.welcome)
            await stack.enter_async_context(cable.open())
        yield
