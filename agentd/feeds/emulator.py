"""Joining the emulator, which gives a daemon its start time, its position and its readings."""

import asyncio
import os
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass

import structlog

from agentd.errors import SkyjuryError, explain
from agentd.links.channel import Channel, ChannelClosed
from agentd.links.link import Address
from agentd.links.tether import Tether
from agentd.links.transports import open_link
from agentd.wire.testbed import VERSION, Hello, Start, Transport

_RETRY_SECONDS = 0.2

log = structlog.get_logger()


@dataclass(frozen=True)
class EmulatorFeed:
    address: Address
    token: str
    transport: Transport
    listen: Address | None
    """Where the link listens. By default: any port, on the interface that reaches the emulator."""
    join_seconds: float
    patience_seconds: float

    @asynccontextmanager
    async def join(self, agent: int, mission_digest: bytes) -> AsyncIterator[tuple[Start, Tether]]:
        """Say that this daemon is ready, and wait until the whole team is."""
        async with AsyncExitStack() as stack:
            channel = await self._connect()
            stack.push_async_callback(channel.close)
            link = await open_link(self.transport, self.listen or Address(channel.local_host, 0))
            stack.push_async_callback(link.close)
            channel.send(
                Hello(
                    VERSION,
                    agent,
                    self.token,
                    mission_digest,
                    self.transport,
                    link.port,
                    os.getpid(),
                )
            )
            log.info("ready", transport=self.transport, port=link.port)
            try:
                start = await channel.receive(Start, patience_seconds=self.join_seconds)
                port = Address(channel.peer_host, start.port)
                yield start, Tether(channel, link, port, start.ticket, self.patience_seconds)
            except ChannelClosed as reason:
                raise SkyjuryError(f"the emulator at {self.address} {reason}") from None
            except TimeoutError:
                raise SkyjuryError(f"the emulator at {self.address} stopped answering") from None

    async def _connect(self) -> Channel:
        """Keep trying, so that the daemon may be started before the emulator."""
        reason = "no answer"
        try:
            async with asyncio.timeout(self.join_seconds):
                while True:
                    try:
                        return Channel(*await asyncio.open_connection(*self.address))
                    except OSError as error:
                        reason = explain(error)
                        await asyncio.sleep(_RETRY_SECONDS)
        except TimeoutError:
            raise SkyjuryError(
                f"could not reach the emulator at {self.address} in "
                f"{self.join_seconds:g} s: {reason}"
            ) from None
