"""Reaching the emulator over a network: TCP for the channel, and UDP or HTTP for the link."""

import asyncio
import os
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager, nullcontext
from dataclasses import dataclass
from typing import NamedTuple

from agentd.common.defaults import Transport
from agentd.common.errors import SkyjuryError, explain
from agentd.common.log import log
from agentd.testbed.messages import VERSION, End, Heartbeat, Hello, Start
from agentd.testbed.session import Channel, ChannelClosed, ChannelLost, TestbedSession, open_link
from agentd.transport.udp import Address, Link

# MERGED:
# Joining a testbed, which gives a daemon its time, its position and its readings.

_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 0.2, 1.0
_SILENCE_SECONDS = 15  # an emulator that has moved may have left our connection hanging


class Connector(NamedTuple):
    dial: Callable[[AsyncExitStack], Awaitable[tuple[Channel, Link]]]
    """Makes one attempt, and leaves the closing of both to the stack. Raises OSError."""
    explain_silence: Callable[[], str] = lambda: "no answer"


class Joined(NamedTuple):
    start: Start
    tether: TestbedSession


class EmulatorClient(ABC):
    """What is the same whether a network or a cable leads to the emulator."""

    token: str
    transport: Transport
    join_seconds: float
    patience_seconds: float

    @property
    @abstractmethod
    def emulator(self) -> str:
        """What to call it in a message."""

    @abstractmethod
    def dialler(self) -> AbstractAsyncContextManager[Connector]: ...

    @asynccontextmanager
    async def applicant(
        self, agent: int, mission_digest: bytes, roster_digest: bytes, has_own_radio: bool = False
    ) -> AsyncIterator["Applicant"]:
        async with self.dialler() as dialler, AsyncExitStack() as stack:
            try:
                yield Applicant(
                    self,
                    dialler,
                    stack,
                    agent,
                    mission_digest,
                    roster_digest,
                    has_own_radio=has_own_radio,
                )
            except ChannelClosed as reason:
                raise SkyjuryError(f"{self.emulator} {reason}") from None
            except TimeoutError:
                raise SkyjuryError(f"{self.emulator} stopped answering") from None


@dataclass
class Applicant:
    """Seeks a daemon's place. The emulator may start after it, restart, or change address."""

    feed: EmulatorClient
    dialler: Connector
    connection: AsyncExitStack
    agent: int
    mission_digest: bytes
    roster_digest: bytes
    has_joined: bool = False
    has_own_radio: bool = False

    async def join(self) -> Joined | None:
        """Say that this daemon is ready, and wait for the start. None if the run is over."""
        feed = self.feed
        problem = f"could not reach {feed.emulator} in {feed.join_seconds:g} s"
        return await self._keep_applying(None, feed.join_seconds, problem)

    async def rejoin(self, start_ns: int, loss: str) -> Joined | None:
        """As `join`, for a daemon that is flying the run that began then."""
        feed = self.feed
        problem = f"{feed.emulator} {loss}, and was not back in {feed.patience_seconds:g} s"
        return await self._keep_applying(start_ns, feed.patience_seconds, problem)

    async def _keep_applying(
        self, start_ns: int | None, seconds: float, problem: str
    ) -> Joined | None:
        def wait_afresh(_: Heartbeat) -> None:
            if not limit.expired():
                limit.reschedule(asyncio.get_running_loop().time() + seconds)

        self.has_joined, pause, failure = False, _FIRST_PAUSE_SECONDS, None
        await self.connection.aclose()
        try:
            async with asyncio.timeout(seconds) as limit:
                while True:
                    try:
                        return await self._apply(start_ns, wait_afresh)
                    except (OSError, ChannelLost) as error:
                        if self._explain(failure) != self._explain(error) or failure is None:
                            log.info("waiting", reason=self._explain(error))
                        failure = error
                    await self.connection.aclose()
                    await asyncio.sleep(pause)
                    pause = min(1.2 * pause, _LONGEST_PAUSE_SECONDS)
        except TimeoutError:
            raise SkyjuryError(f"{problem}: {self._explain(failure)}") from None

    async def _apply(
        self, start_ns: int | None, on_heartbeat: Callable[[Heartbeat], None]
    ) -> Joined | None:
        feed = self.feed
        channel, link = await self.dialler.dial(self.connection)
        identity = self.agent, feed.token, self.mission_digest
        whereabouts = feed.transport, link.port, os.getpid()
        others = start_ns, self.has_own_radio, self.roster_digest
        channel.send(Hello(VERSION, *identity, *whereabouts, *others))
        log.info("ready", transport=feed.transport, port=link.port)
        usual, channel.on_heartbeat = channel.on_heartbeat, on_heartbeat
        answer = await channel.receive(Start, End, patience_seconds=_SILENCE_SECONDS)
        if not isinstance(answer, Start):
            return None
        self.has_joined, channel.on_heartbeat = True, usual
        port = Address(channel.peer_host, answer.port)
        return Joined(
            answer, TestbedSession(channel, link, port, answer.ticket, feed.patience_seconds)
        )

    def _explain(self, failure: Exception | None) -> str:
        if failure is None or isinstance(failure, TimeoutError):
            return self.dialler.explain_silence()
        return explain(failure) if isinstance(failure, OSError) else f"it {failure}"


# MERGED:
# Reaching the emulator over a network: TCP for the channel, and UDP or HTTP for the link.

_CONNECT_SECONDS = 15  # then the name is looked up again


@dataclass(frozen=True)
class NetworkClient(EmulatorClient):
    address: Address
    token: str
    transport: Transport
    listen: Address | None
    """Where the link listens. By default: any port, on the interface that reaches the emulator."""
    join_seconds: float
    patience_seconds: float

    @property
    def emulator(self) -> str:
        return f"the emulator at {self.address}"

    def dialler(self) -> AbstractAsyncContextManager[Connector]:
        return nullcontext(Connector(self._dial))

    async def _dial(self, stack: AsyncExitStack) -> tuple[Channel, Link]:
        async with asyncio.timeout(_CONNECT_SECONDS):
            channel = Channel(*await asyncio.open_connection(*self.address))
        stack.push_async_callback(channel.close)
        link = await open_link(self.transport, self.listen or Address(channel.local_host, 0))
        stack.push_async_callback(link.close)
        return channel, link
