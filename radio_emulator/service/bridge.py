"""The serial bridge: a device at the end of a cable joins the emulated air as one node."""

from collections.abc import AsyncIterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path

from agentd.links.devices import check_serial_support
from radio_emulator.service.config import BridgeConfig
from radio_emulator.service.lobby import Lobby


@asynccontextmanager
async def bridges(configs: Sequence[BridgeConfig], home: Path, lobby: Lobby) -> AsyncIterator[None]:
    """Show whoever calls on these ports into the lobby, as if it had come by the network."""
    async with AsyncExitStack() as stack:
        for config in configs:
            check_serial_support()
            from agentd.links.cable import Cable

            cable = Cable(home / config.device, config.baud, answer=lobby.welcome)
            await stack.enter_async_context(cable.open())
        yield
