"""Links over UDP, to single peers or to a multicast group.

They use the socket directly. asyncio's datagram transport reads once in each turn of the loop,
which lets the kernel's buffer overflow in a burst, and it queues sends without a limit.
"""

import asyncio
import errno
import socket
from contextlib import suppress
from typing import Any

from agentd.protocol.receiver import Endpoint
from agentd.transport.link import Address, DatagramLink

_BUFFER_BYTES = 8 * 2**20  # The kernel may grant less.
_MAX_DATAGRAM_BYTES = 65_535
_READS_PER_TURN = 256  # With this limit, a flood cannot keep the step's timer from firing.


class UdpLink(DatagramLink):
    """A link that sends and receives on one UDP socket."""

    async def listen(self, address: Address) -> None:
        loop = asyncio.get_running_loop()
        found = await loop.getaddrinfo(*address, type=socket.SOCK_DGRAM)
        self.family, kind, _, _, local = found[0]
        self._socket = socket.socket(self.family, kind)
        try:
            self._bind(local)
        except OSError:
            self._socket.close()
            raise
        self._socket.setblocking(False)
        for buffer in (socket.SO_RCVBUF, socket.SO_SNDBUF):
            with suppress(OSError):
                self._socket.setsockopt(socket.SOL_SOCKET, buffer, _BUFFER_BYTES)
        self.port = self._socket.getsockname()[1]
        loop.add_reader(self._socket, self._read)

    def send(self, datagram: bytes, to: Address) -> None:
        with suppress(OSError):
            self._socket.sendto(datagram, to)

    async def close(self) -> None:
        asyncio.get_running_loop().remove_reader(self._socket)
        self._socket.close()

    def _bind(self, local: tuple[Any, ...]) -> None:
        self._socket.bind(local)

    def _read(self) -> None:
        for _ in range(_READS_PER_TURN):
            try:
                datagram, (host, port, *_) = self._socket.recvfrom(_MAX_DATAGRAM_BYTES)
            except OSError:  # Nothing is left, or this reports the failure of an earlier send.
                return
            self.on_datagram(datagram, Endpoint(host, port))


class MulticastLink(UdpLink):
    """A link that listens on an IPv4 group. What it sends stays on the local network."""

    def __init__(self, interface: str | None) -> None:
        """Use the interface with this IP address or, with None, the routing table's choice."""
        super().__init__()
        self._interface = socket.inet_aton(interface or "0.0.0.0")

    def send(self, datagram: bytes, to: Address) -> None:
        with suppress(OSError):
            self._sender.sendto(datagram, to)

    async def close(self) -> None:
        await super().close()
        self._sender.close()

    def _bind(self, local: tuple[Any, ...]) -> None:
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self._socket.bind(local)
        membership = socket.inet_aton(local[0]) + self._interface
        try:
            self._socket.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)
        except OSError as error:
            if error.errno not in (errno.ENODEV, errno.EADDRNOTAVAIL):
                raise
            raise OSError(error.errno, "no network interface leads to that group") from None
        # It sends from a port of its own, so that daemons on one machine are different sources.
        self._sender = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self._sender.setblocking(False)
        self._sender.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, self._interface)
