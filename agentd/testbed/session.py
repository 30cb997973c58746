"""One end of what ties a daemon to the emulator. Both ends use this class."""

import asyncio
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import TypeVar

from agentd.agent.report import StepInput
from agentd.common.defaults import Transport
from agentd.common.errors import SkyjuryError
from agentd.common.tasks import Notifier
from agentd.protocol.pacing import MessageId
from agentd.testbed import messages as testbed
from agentd.testbed.messages import (
    ChannelMessage,
    Heartbeat,
    LogLine,
    Missing,
    PacketCounts,
    Refusal,
    Resent,
    Sent,
    TunnelledFrame,
    unwrap,
    wrap,
)
from agentd.transport.udp import Address, Link, UdpLink, listening_on

# MERGED:
# The testbed's reliable channel: messages on a stream, each after its length in four bytes.

MAX_MESSAGE_BYTES = 4 * 2**20  # a report of sixteen agents' joint beliefs takes a quarter of it
MAX_BACKLOG_BYTES = 128 * 2**20

M = TypeVar("M", bound=ChannelMessage | StepInput)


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

    def send(self, message: ChannelMessage | StepInput) -> None:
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
            elif isinstance(message, LogLine):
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


# MERGED:
# Opening a link by the name of its transport.


async def open_link(transport: Transport, address: Address) -> Link:
    link: Link
    if transport == "serial":
        raise SkyjuryError(
            "the serial transport needs a cable to the bridge, not a network address"
        )
    if transport == "http":
        from agentd.transport.http import HttpLink  # aiohttp is most of a daemon's start-up time

        link = HttpLink()
    else:
        link = UdpLink()
    with listening_on(address):
        await link.listen(address)
    return link


# MERGED:
# One end of what ties a daemon to the emulator. Both ends use this class.
#
# Parcels cross the link, which the host may overrun. They are numbered, so that in real time such a
# loss is counted apart from the radio's, and in lockstep it is made good over the channel.

_QUIET_SECONDS = 0.1  # with no parcel for this long, the rest are taken for lost
_MAX_BATCH = 2**20  # well above sixteen agents' beliefs in the smallest frames, all duplicated


class TestbedSession:
    def __init__(
        self, channel: Channel, link: Link, peer: Address, ticket: bytes, patience_seconds: float
    ) -> None:
        self.channel = channel
        self.on_parcel: Callable[[TunnelledFrame], None] | None = None
        """Set in real time. Left as None, parcels are held for `receive_batch`."""
        self.on_stranger: Callable[[], None] = lambda: None
        self.resent = 0
        self._link, self._peer, self._ticket = link, peer, ticket
        self._patience_seconds = patience_seconds
        self._sent = self._received = self._newest = self._collected = 0
        self._held: dict[int, TunnelledFrame] = {}
        self._arrival = Notifier()
        link.on_datagram = self._accept

    @property
    def tally(self) -> PacketCounts:
        return PacketCounts(self._sent, self._received, self._newest)

    async def confirm(self) -> None:
        await self._link.confirm()

    async def receive(self, *kinds: type[M], due_in_seconds: float = 0.0) -> M:
        patience_seconds = due_in_seconds + self._patience_seconds
        return await self.channel.receive(*kinds, patience_seconds=patience_seconds)

    def send(self, parcel: TunnelledFrame, origin: MessageId | None = None) -> bytes:
        """With no `origin`, a step's parcels count as one message."""
        self._sent += 1
        datagram = wrap(parcel, self._ticket, self._sent)
        self._link.send_newest(datagram, self._peer, origin or MessageId(-1, parcel.step))
        return datagram

    async def send_batch(self, parcels: Iterable[TunnelledFrame]) -> None:
        """Lockstep: send a step's parcels, and again over the channel any that did not arrive."""
        datagrams = dict(enumerate(map(self.send, parcels), start=self._sent + 1))
        self.channel.send(Sent(self._sent))
        for number in (await self.receive(Missing)).numbers:
            if number not in datagrams:
                raise ChannelClosed(f"asked for parcel {number}, which is not of this step")
            self.channel.send(Resent(datagrams[number]))
            self.resent += 1

    async def receive_batch(self) -> list[TunnelledFrame]:
        """Lockstep: all of a step's parcels, in the order sent."""
        last = (await self.receive(Sent)).last
        if not 0 <= last - self._collected <= _MAX_BATCH:
            raise ChannelClosed(f"claimed {last - self._collected:,} parcels in one step")
        await self.wait_for_parcels(last, _QUIET_SECONDS)
        numbers = range(self._collected + 1, last + 1)
        missing = [number for number in numbers if number not in self._held]
        self.channel.send(Missing(missing))
        for number in missing:
            self._accept((await self.receive(Resent)).datagram)
            if number not in self._held:
                raise ChannelClosed(f"resent something other than parcel {number}")
        self._collected = last
        return [self._held.pop(number) for number in numbers]

    async def wait_for_parcels(self, total: int, quiet_seconds: float) -> None:
        """Until that many have come since the start, or the link has gone quiet."""
        while self._received < total and await self._arrival.wait(quiet_seconds):
            pass

    def _accept(self, datagram: bytes) -> None:
        unwrapped = unwrap(datagram, self._ticket)
        if unwrapped is None:
            self.on_stranger()
            return
        number, parcel = unwrapped
        if number <= self._collected or number in self._held:
            return  # it was only slow, and has been resent
        self._received += 1
        self._newest = max(self._newest, number)
        self._arrival.notify()
        if self.on_parcel:
            self.on_parcel(parcel)
        else:
            self._held[number] = parcel
