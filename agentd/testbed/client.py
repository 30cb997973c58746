"""The daemon's side of joining a testbed. `session.py` describes the protocol.

The emulator may start after the daemon, restart, or change its address, so `EmulatorClient` keeps
trying until a time limit. A `Connector` makes each attempt, over a network or a serial cable.
"""

import asyncio
import os
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager, nullcontext
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import NamedTuple

from agentd.common.defaults import Transport
from agentd.common.errors import SkyjuryError, explain
from agentd.common.log import log
from agentd.testbed.messages import VERSION, End, Heartbeat, Hello, ReceivedFrame, Start
from agentd.testbed.session import Channel, ChannelClosed, ChannelLost, TestbedSession, open_link
from agentd.transport.link import Address, DatagramLink

_FIRST_RETRY_SECONDS = 0.2
_LONGEST_RETRY_SECONDS = 1.0
_CONNECT_SECONDS = 15  # After this, the emulator's name is looked up again.
_SILENCE_SECONDS = 15  # An emulator that has moved may have left the connection hanging.


class Connector(ABC):
    """A connector is one way of reaching the emulator."""

    transport: Transport
    emulator: str
    """This names the emulator in messages, as in "the emulator at host:port"."""

    def open(self) -> AbstractAsyncContextManager[None]:
        """Hold open whatever all the attempts share."""
        return nullcontext()

    @abstractmethod
    async def connect(self, stack: AsyncExitStack) -> tuple[Channel, DatagramLink]:
        """Make one attempt, and leave it to the stack to close both. Raise OSError if it fails."""

    def explain_silence(self) -> str:
        return "no answer"


class NetworkConnector(Connector):
    """This uses TCP for the channel, and UDP or HTTP for the link."""

    def __init__(self, address: Address, transport: Transport, listen: Address | None) -> None:
        """With no `listen`, the link takes any port on the interface that reaches the emulator."""
        self.transport = transport
        self.emulator = f"the emulator at {address}"
        self._address = address
        self._listen = listen

    async def connect(self, stack: AsyncExitStack) -> tuple[Channel, DatagramLink]:
        async with asyncio.timeout(_CONNECT_SECONDS):
            channel = Channel(*await asyncio.open_connection(*self._address))
        stack.push_async_callback(channel.close)
        link = await open_link(self.transport, self._listen or Address(channel.local_host, 0))
        stack.push_async_callback(link.close)
        return channel, link


class SerialConnector(Connector):
    """This tunnels both the channel and the link through one cable to the emulator's bridge."""

    def __init__(self, device: Path, baud: int) -> None:
        from agentd.testbed.serial_tunnel import SerialTunnel  # This needs the serial extra.

        self.transport = "serial"
        self.emulator = f"the emulator on {device}"
        self._tunnel = SerialTunnel(device, baud)

    def open(self) -> AbstractAsyncContextManager[None]:
        return self._tunnel.open()

    async def connect(self, stack: AsyncExitStack) -> tuple[Channel, DatagramLink]:
        channel, link = self._tunnel.connect()
        stack.push_async_callback(channel.close)
        return channel, link

    def explain_silence(self) -> str:
        port = self._tunnel.port
        received = "only noise came" if port.deframer.damaged else "nothing came"
        return f"{received}; check the cable, and that both ends are at {port.baud} baud"


class Joined(NamedTuple):
    """This is the emulator's answer to a daemon that it has admitted, and the new session."""

    start: Start
    session: TestbedSession[ReceivedFrame]


@dataclass
class EmulatorClient:
    """This joins a run for one daemon, and joins it again whenever the connection is lost."""

    connector: Connector
    _: KW_ONLY
    agent: int
    token: str = field(repr=False)
    mission_digest: bytes
    roster_digest: bytes
    join_seconds: float
    patience_seconds: float
    has_own_radio: bool = False
    has_joined: bool = field(default=False, init=False)
    _connection: AsyncExitStack = field(default_factory=AsyncExitStack, init=False)

    @asynccontextmanager
    async def open(self) -> AsyncIterator[None]:
        """Allow joining during the block, and turn a session's failure into a user's message."""
        async with self.connector.open(), self._connection:
            try:
                yield
            except ChannelClosed as reason:
                raise SkyjuryError(f"{self.connector.emulator} {reason}") from None
            except TimeoutError:
                raise SkyjuryError(f"{self.connector.emulator} stopped answering") from None

    async def join(self) -> Joined | None:
        """Announce that the daemon is ready, and wait for the start. None means the run is over."""
        problem = f"could not reach {self.connector.emulator} in {self.join_seconds:g} s"
        return await self._keep_trying(None, self.join_seconds, problem)

    async def rejoin(self, start_ns: int, loss: str) -> Joined | None:
        """Join again during the run that began at `start_ns`. `loss` says what the emulator did."""
        seconds = self.patience_seconds
        problem = f"{self.connector.emulator} {loss}, and was not back in {seconds:g} s"
        return await self._keep_trying(start_ns, seconds, problem)

    async def _keep_trying(
        self, start_ns: int | None, seconds: float, problem: str
    ) -> Joined | None:
        """Try until `seconds` pass with no heartbeat, since the emulator may await other agents."""

        def extend_limit(_: Heartbeat) -> None:
            if not limit.expired():
                limit.reschedule(asyncio.get_running_loop().time() + seconds)

        self.has_joined = False
        retry_seconds = _FIRST_RETRY_SECONDS
        failure = None
        await self._connection.aclose()
        try:
            async with asyncio.timeout(seconds) as limit:
                while True:
                    try:
                        return await self._try_once(start_ns, extend_limit)
                    except (OSError, ChannelLost) as error:
                        if failure is None or self._explain(failure) != self._explain(error):
                            log.info("waiting", reason=self._explain(error))
                        failure = error
                    await self._connection.aclose()
                    await asyncio.sleep(retry_seconds)
                    retry_seconds = min(1.2 * retry_seconds, _LONGEST_RETRY_SECONDS)
        except TimeoutError:
            raise SkyjuryError(f"{problem}: {self._explain(failure)}") from None

    async def _try_once(
        self, start_ns: int | None, on_heartbeat: Callable[[Heartbeat], None]
    ) -> Joined | None:
        channel, link = await self.connector.connect(self._connection)
        hello = Hello(
            version=VERSION,
            agent=self.agent,
            token=self.token,
            mission_digest=self.mission_digest,
            transport=self.connector.transport,
            port=link.port,
            pid=os.getpid(),
            start_ns=start_ns,
            has_own_radio=self.has_own_radio,
            roster_digest=self.roster_digest,
        )
        channel.send(hello)
        log.info("ready", transport=hello.transport, port=link.port)
        while True:
            answer = await channel.receive(Heartbeat, Start, End, patience_seconds=_SILENCE_SECONDS)
            if not isinstance(answer, Heartbeat):
                break
            on_heartbeat(answer)
        if not isinstance(answer, Start):
            return None
        self.has_joined = True
        peer = Address(channel.peer_host, answer.port)
        session = TestbedSession(
            ReceivedFrame, channel, link, peer, answer.ticket, self.patience_seconds
        )
        return Joined(answer, session)

    def _explain(self, failure: Exception | None) -> str:
        if failure is None or isinstance(failure, TimeoutError):
            return self.connector.explain_silence()
        return explain(failure) if isinstance(failure, OSError) else f"it {failure}"
