"""Reaching the emulator through its serial bridge: everything crosses the one cable."""

from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, field
from pathlib import Path

from agentd.feeds.testbed import Dialler, TestbedFeed
from agentd.links.cable import Cable
from agentd.links.channel import Channel
from agentd.links.link import Link
from agentd.wire.testbed import Transport


@dataclass(frozen=True)
class BridgeFeed(TestbedFeed):
    device: Path
    baud: int
    token: str
    join_seconds: float
    patience_seconds: float
    transport: Transport = field(default="serial", init=False)

    @property
    def emulator(self) -> str:
        return f"the emulator on {self.device}"

    @asynccontextmanager
    async def dialler(self) -> AsyncIterator[Dialler]:
        cable = Cable(self.device, self.baud)

        async def dial(stack: AsyncExitStack) -> tuple[Channel, Link]:
            channel, link = cable.dial()
            stack.push_async_callback(channel.close)
            return channel, link

        def explain_silence() -> str:
            heard = "only noise came" if cable.port.deframer.damaged else "nothing came"
            return f"{heard}; check the cable, and that both ends are at {self.baud} baud"

        async with cable.open():
            yield Dialler(dial, explain_silence)
