"""The daemon's side of joining a testbed. `session.py` describes the protocol.

The emulator may start after the daemon, restart, or change its address, so `EmulatorClient` keeps
trying until a time limit. A `Connector` makes each attempt, over a network or a serial cable.
"""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager, nullcontext
from pathlib import Path
from typing import NamedTuple

from msgspec.structs import replace

from agentd.common.defaults import Transport
from agentd.common.errors import SkyjuryError, explain
from agentd.common.log import log
from agentd.testbed.messages import End, Hello, Start
from agentd.testbed.session import Channel, ChannelClosed, ChannelLost, Notice, open_link
from agentd.transport.link import Address, DatagramLink

_FIRST_RETRY_SECONDS = 0.2
_LONGEST_RETRY_SECONDS = 1.0
_CONNECT_SECONDS = 15  # After this, the emulator's name is looked up again.
_SILENCE_SECONDS = 15  # An emulator that has moved may have left the connection hanging.


class Connector(ABC):
    """One way of reaching the emulator."""

    emulator: str
    """The emulator's name in messages, as in "the emulator at host:port"."""

    def open(self) -> AbstractAsyncContextManager[None]:
        """Hold open whatever all the attempts share."""
        return nullcontext()

    @abstractmethod
    async def connect(self, stack: AsyncExitStack) -> tuple[Channel, DatagramLink]:
        """Make one attempt, and leave it to the stack to close both. Raise OSError if it fails."""

    def explain_silence(self) -> str:
        return "no answer"


class NetworkConnector(Connector):
    """A connector that uses TCP for the channel, and UDP or HTTP for the link."""

    def __init__(self, address: Address, transport: Transport, listen: Address | None) -> None:
        """With no `listen`, the link takes any port on the interface that reaches the emulator."""
        self._transport = transport
        self.emulator = f"the emulator at {address}"
        self._address = address
        self._listen = listen

    async def connect(self, stack: AsyncExitStack) -> tuple[Channel, DatagramLink]:
        async with asyncio.timeout(_CONNECT_SECONDS):
            channel = Channel(*await asyncio.open_connection(*self._address))
        stack.push_async_callback(channel.close)
        link = await open_link(self._transport, self._listen or Address(channel.local_host, 0))
        stack.push_async_callback(link.close)
        return channel, link


class SerialConnector(Connector):
    """A connector that tunnels the channel and the link through a cable to the bridge."""

    def __init__(self, device: Path, baud: int) -> None:
        from agentd.testbed.serial_tunnel import SerialTunnel  # This needs the serial extra.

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
    """The emulator's answer to a daemon that it has admitted, and the new session's two paths."""

    start: Start
    channel: Channel
    link: DatagramLink


class EmulatorClient:
    """Joins a run for one daemon, and joins it again whenever the connection is lost."""

    def __init__(
        self, connector: Connector, hello: Hello, join_seconds: float, patience_seconds: float
    ) -> None:
        """Each attempt sends `hello`, with its port and its start time filled in."""
        self.connector = connector
        self.patience_seconds = patience_seconds
        self.has_joined = False
        self._hello = hello
        self._join_seconds = join_seconds
        self._connection = AsyncExitStack()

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
        problem = f"could not reach {self.connector.emulator} in {self._join_seconds:g} s"
        return await self._keep_trying(None, self._join_seconds, problem)

    async def rejoin(self, start_ns: int, loss: str) -> Joined | None:
        """Join again during the run that began at `start_ns`. `loss` says what the emulator did."""
        seconds = self.patience_seconds
        problem = f"{self.connector.emulator} {loss}, and was not back in {seconds:g} s"
        return await self._keep_trying(start_ns, seconds, problem)

    async def _keep_trying(
        self, start_ns: int | None, seconds: float, problem: str
    ) -> Joined | None:
        """Try until `seconds` pass with no heartbeat, since the emulator may await other agents."""

        def extend_limit(_: Notice) -> None:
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
        self, start_ns: int | None, on_heartbeat: Callable[[Notice], None]
    ) -> Joined | None:
        channel, link = await self.connector.connect(self._connection)
        channel.send(replace(self._hello, port=link.port, start_ns=start_ns))
        log.info("ready", transport=self._hello.transport, port=link.port)
        answer = await channel.receive(
            Start, End, patience_seconds=_SILENCE_SECONDS, on_notice=on_heartbeat
        )
        if not isinstance(answer, Start):
            return None
        self.has_joined = True
        return Joined(answer, channel, link)

    def _explain(self, failure: Exception | None) -> str:
        if failure is None or isinstance(failure, TimeoutError):
            return self.connector.explain_silence()
        return explain(failure) if isinstance(failure, OSError) else f"it {failure}"
