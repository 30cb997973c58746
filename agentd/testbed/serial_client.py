"""Reaching the emulator through its serial bridge: everything crosses the one cable."""

from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, field
from pathlib import Path

from agentd.common.defaults import Transport
from agentd.testbed.client import Connector, EmulatorClient
from agentd.testbed.serial_tunnel import SerialTunnel
from agentd.testbed.session import Channel
from agentd.transport.udp import Link


@dataclass(frozen=True)
class SerialClient(EmulatorClient):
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
    async def dialler(self) -> AsyncIterator[Connector]:
        cable = SerialTunnel(self.device, self.baud)

        async def dial(stack: AsyncExitStack) -> tuple[Channel, Link]:
            channel, link = cable.dial()
            stack.push_async_callback(channel.close)
            return channel, link

        def explain_silence() -> str:
            heard = "only noise came" if cable.port.deframer.damaged else "nothing came"
            return f"{heard}; check the cable, and that both ends are at {self.baud} baud"

        async with cable.open():
            yield Connector(dial, explain_silence)
