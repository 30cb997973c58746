"""The testbed's reliable channel: messages on a stream, each after its length in four bytes."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

from agentd.wire import testbed
from agentd.wire.testbed import ChannelMessage, Heartbeat, Logged, Refusal

MAX_MESSAGE_BYTES = 4 * 2**20  # a report of sixteen agents' joint beliefs takes a quarter of it
MAX_BACKLOG_BYTES = 128 * 2**20

M = TypeVar("M", bound=ChannelMessage)


class ChannelClosed(Exception):
    """The other end has gone, or is not speaking this protocol. Reads as "the emulator …"."""


class ChannelLost(ChannelClosed):
    """It has gone without a word, and so may be back."""


class Channel:
    def __init__(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, linger_seconds: float = 1
    ) -> None:
        """`linger_seconds` is how long `close` waits for what has been sent to leave."""
        self.on_heartbeat: Callable[[Heartbeat], None] = lambda _: None
        self.on_log: Callable[[str], None] = lambda _: None
        self._reader, self._writer, self._linger_seconds = reader, writer, linger_seconds
        self.peer_host: str = (writer.get_extra_info("peername") or [""])[0]
        self.local_host: str = writer.get_extra_info("sockname")[0]

    @property
    def closed(self) -> bool:
        return self._reader.at_eof() or self._writer.is_closing()

    def send(self, message: ChannelMessage) -> None:
        """Never waits. If the other end falls too far behind, the next `receive` says so."""
        if self._writer.transport.get_write_buffer_size() > MAX_BACKLOG_BYTES:
            self._reader.set_exception(ChannelClosed("fell too far behind in reading"))
        elif not self._writer.is_closing():
            data = testbed.encode(message)
            self._writer.write(len(data).to_bytes(4) + data)

    async def receive(self, *kinds: type[M], patience_seconds: float) -> M:
        """The next message that has no callback. Raises TimeoutError after that long a silence."""
        while True:
            async with asyncio.timeout(patience_seconds):
                message = await self._read()
            if isinstance(message, kinds):
                return message
            if isinstance(message, Refusal):
                raise ChannelClosed(f"refused us: {message.reason}")
            if isinstance(message, Heartbeat):
                self.on_heartbeat(message)
            elif isinstance(message, Logged):
                self.on_log(message.line)
            else:
                raise ChannelClosed(f"sent {type(message).__name__} out of turn")

    async def close(self) -> None:
        self._writer.close()
        with suppress(OSError):  # TimeoutError is one
            async with asyncio.timeout(self._linger_seconds):
                await self._writer.wait_closed()
        self._writer.transport.abort()

    async def _read(self) -> object:
        try:
            length = int.from_bytes(await self._reader.readexactly(4))
            if length > MAX_MESSAGE_BYTES:
                raise ValueError(f"a message of {length:,} bytes")
            return testbed.decode(await self._reader.readexactly(length))
        except (asyncio.IncompleteReadError, OSError):
            raise ChannelLost("closed the connection") from None
        except ValueError as error:
            raise ChannelClosed(f"does not speak the testbed protocol ({error})") from None
