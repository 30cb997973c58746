"""Joining a testbed, which gives a daemon its time, its position and its readings."""

import asyncio
import os
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager
from dataclasses import dataclass
from typing import NamedTuple

import structlog

from agentd.errors import SkyjuryError, explain
from agentd.links.channel import Channel, ChannelClosed, ChannelLost
from agentd.links.link import Address, Link
from agentd.links.tether import Tether
from agentd.wire.testbed import VERSION, Heartbeat, Hello, Start, Transport

_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 0.2, 1.0
_SILENCE_SECONDS = 15  # an emulator that has moved may have left our connection hanging

log = structlog.get_logger()


class Dialler(NamedTuple):
    dial: Callable[[AsyncExitStack], Awaitable[tuple[Channel, Link]]]
    """Makes one attempt, and leaves the closing of both to the stack. Raises OSError."""
    explain_silence: Callable[[], str] = lambda: "no answer"


class TestbedFeed(ABC):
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
    def dialler(self) -> AbstractAsyncContextManager[Dialler]: ...

    @asynccontextmanager
    async def join(self, agent: int, mission_digest: bytes) -> AsyncIterator[tuple[Start, Tether]]:
        """Say that this daemon is ready, and wait until the whole team is."""
        async with self.dialler() as dialler, AsyncExitStack() as stack:
            try:
                yield await _Applicant(self, dialler, agent, mission_digest).wait_for_start(stack)
            except ChannelClosed as reason:
                raise SkyjuryError(f"{self.emulator} {reason}") from None
            except TimeoutError:
                raise SkyjuryError(f"{self.emulator} stopped answering") from None


@dataclass
class _Applicant:
    """A daemon before the start. The emulator may start after it, restart, or change address."""

    feed: TestbedFeed
    dialler: Dialler
    agent: int
    mission_digest: bytes

    async def wait_for_start(self, stack: AsyncExitStack) -> tuple[Start, Tether]:
        feed, pause, failure = self.feed, _FIRST_PAUSE_SECONDS, None
        try:
            async with asyncio.timeout(feed.join_seconds) as limit:
                while True:
                    try:
                        return await self._apply(stack, limit)
                    except (OSError, ChannelLost) as error:
                        if self._explain(failure) != self._explain(error) or failure is None:
                            log.info("waiting", reason=self._explain(error))
                        failure = error
                    await stack.aclose()
                    await asyncio.sleep(pause)
                    pause = min(1.2 * pause, _LONGEST_PAUSE_SECONDS)
        except TimeoutError:
            raise SkyjuryError(
                f"could not reach {feed.emulator} in {feed.join_seconds:g} s: "
                f"{self._explain(failure)}"
            ) from None

    async def _apply(self, stack: AsyncExitStack, limit: asyncio.Timeout) -> tuple[Start, Tether]:
        def wait_afresh(_: Heartbeat) -> None:
            if not limit.expired():
                limit.reschedule(asyncio.get_running_loop().time() + self.feed.join_seconds)

        feed = self.feed
        channel, link = await self.dialler.dial(stack)
        identity = self.agent, feed.token, self.mission_digest
        channel.send(Hello(VERSION, *identity, feed.transport, link.port, os.getpid()))
        log.info("ready", transport=feed.transport, port=link.port)
        usual, channel.on_heartbeat = channel.on_heartbeat, wait_afresh
        start = await channel.receive(Start, patience_seconds=_SILENCE_SECONDS)
        channel.on_heartbeat = usual
        port = Address(channel.peer_host, start.port)
        return start, Tether(channel, link, port, start.ticket, feed.patience_seconds)

    def _explain(self, failure: Exception | None) -> str:
        if failure is None or isinstance(failure, TimeoutError):
            return self.dialler.explain_silence()
        return explain(failure) if isinstance(failure, OSError) else f"it {failure}"
