"""The real air, in the field: frames go to every peer, as they are, with no emulator between."""

import asyncio
import itertools
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from pathlib import Path

from nacl.exceptions import CryptoError
from nacl.secret import SecretBox

from agentd.common.errors import explain
from agentd.common.log import log
from agentd.common.tasks import background_tasks, gather_or_fail
from agentd.protocol.pacing import MessageId, Outbox
from agentd.protocol.receiver import Endpoint, SourceAddress
from agentd.transport.udp import Address, Link, listening_on

_BELIEFS, _BEACONS = range(2)
_ECHOES = 32  # how many of our own messages and beacons may still come back to us
_LOOKUP_SECONDS = 10


FrameHandler = Callable[[bytes, SourceAddress], None]


class BroadcastTransport(ABC):
    paces_itself = False
    """Whether it keeps only the newest message waiting, and so needs each one whole."""

    def __init__(self) -> None:
        self._on_frame: FrameHandler = lambda frame, source: None
        self._sent: deque[set[bytes]] = deque(maxlen=_ECHOES)
        self._numbers = itertools.count()

    def open(self, on_frame: FrameHandler) -> AbstractAsyncContextManager[None]:
        """Send and receive while the block lasts, passing each frame received to `on_frame`."""
        self._on_frame = on_frame
        return self._open()

    @abstractmethod
    def _open(self) -> AbstractAsyncContextManager[None]: ...

    @property
    def faults(self) -> list[str]:
        return []

    def broadcast(self, frames: Sequence[bytes]) -> None:
        self._send(frames, _BELIEFS)

    def announce(self, beacon: bytes) -> None:
        self._send([beacon], _BEACONS)

    def _send(self, frames: Sequence[bytes], lane: int) -> None:
        """On a slow line the two lanes take turns, and only the newest of each waits."""
        self._sent.append(set(frames))
        self._transmit(frames, MessageId(lane, next(self._numbers)))

    @abstractmethod
    def _transmit(self, frames: Sequence[bytes], origin: MessageId) -> None: ...

    def _receive(self, frame: bytes, source: SourceAddress = None) -> None:
        """Multicast, a radio that echoes, or a list of peers with us in it, brings back our own."""
        if not any(frame in sent for sent in self._sent):
            self._on_frame(frame, source)


class NetworkBroadcast(BroadcastTransport):
    def __init__(
        self,
        link: Link,
        listen: Address,
        peers: Sequence[Address],
        cure: str,
        team_key: bytes | None = None,
    ) -> None:
        """`cure` is what to tell the user if it cannot listen.

        With a `team_key`, frames are encrypted, so that others on the network learn no position.
        """
        super().__init__()
        self._box = SecretBox(team_key) if team_key else None
        self._link, self._listen, self._peers, self._cure = link, listen, peers, cure
        self._listed: set[str] = set()
        self._found: dict[Address, Address] = {}
        link.on_datagram_from = self._receive_from

    @asynccontextmanager
    async def _open(self) -> AsyncIterator[None]:
        with listening_on(self._listen, self._cure):
            await self._link.listen(self._listen)
        try:
            async with background_tasks(gather_or_fail(*map(self._look_up_for_ever, self._peers))):
                yield
        finally:
            await self._link.close()

    def _transmit(self, frames: Sequence[bytes], origin: MessageId) -> None:
        if self._box:
            frames = [bytes(self._box.encrypt(frame)) for frame in frames]
        for peer in self._found.values():
            for frame in frames:
                self._link.send(frame, peer)

    def _receive_from(self, frame: bytes, source: Endpoint) -> None:
        if self._box:
            try:
                frame = self._box.decrypt(frame)
            except CryptoError:
                frame = b""  # It is counted as malformed, and charged to its source.
        self._receive(frame, Endpoint(source.host, source.port, source.host in self._listed))

    async def _look_up_for_ever(self, peer: Address) -> None:
        """Here, and not at each send, where a name server out of range would stop the steps."""
        loop, has_complained = asyncio.get_running_loop(), False
        while True:
            try:
                found = await loop.getaddrinfo(*peer, family=self._link.family)
                self._found[peer] = Address(str(found[0][4][0]), peer.port)
                self._listed = {address.host for address in self._found.values()}
            except OSError as error:
                if not has_complained:
                    log.warning("peer not found", peer=str(peer), reason=explain(error))
                has_complained = True
            if self._found.get(peer) == peer:
                return
            await asyncio.sleep(_LOOKUP_SECONDS)


class SerialBroadcast(BroadcastTransport):
    """A radio on a serial port, which sends what it is given to whoever is in range."""

    paces_itself = True

    def __init__(self, device: Path, baud: int, air_rate: int | None, frame_bytes: int) -> None:
        from agentd.transport.serial import SerialPort  # it needs the serial extra

        super().__init__()
        self._port = SerialPort(device, baud, frame_bytes, pace_baud=air_rate)
        self._port.on_packet = self._receive
        self._outbox, self._filled = Outbox(), asyncio.Event()

    @property
    def faults(self) -> list[str]:
        port = self._port
        return [] if port.is_plugged_in else [f"the radio on {port.device} is unplugged"]

    @asynccontextmanager
    async def _open(self) -> AsyncIterator[None]:
        async with self._port.open(), background_tasks(self._write_for_ever()):
            yield

    def _transmit(self, frames: Sequence[bytes], origin: MessageId) -> None:
        for frame in frames:
            self._outbox.put(frame, origin)
        self._filled.set()

    async def _write_for_ever(self) -> None:
        while await self._filled.wait():
            await self._port.until_free()
            if frame := self._outbox.take():
                self._port.write(frame)
            else:
                self._filled.clear()
