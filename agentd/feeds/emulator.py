"""Reaching the emulator over a network: TCP for the channel, and UDP or HTTP for the link."""

import asyncio
from contextlib import AbstractAsyncContextManager, AsyncExitStack, nullcontext
from dataclasses import dataclass

from agentd.feeds.testbed import Dialler, TestbedFeed
from agentd.links.channel import Channel
from agentd.links.link import Address, Link
from agentd.links.transports import open_link
from agentd.wire.testbed import Transport

_CONNECT_SECONDS = 15  # then the name is looked up again


@dataclass(frozen=True)
class EmulatorFeed(TestbedFeed):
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

    def dialler(self) -> AbstractAsyncContextManager[Dialler]:
        return nullcontext(Dialler(self._dial))

    async def _dial(self, stack: AsyncExitStack) -> tuple[Channel, Link]:
        async with asyncio.timeout(_CONNECT_SECONDS):
            channel = Channel(*await asyncio.open_connection(*self.address))
        stack.push_async_callback(channel.close)
        link = await open_link(self.transport, self.listen or Address(channel.local_host, 0))
        stack.push_async_callback(link.close)
        return channel, link
