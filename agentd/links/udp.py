"""Datagrams over UDP.

This uses the socket directly. asyncio's datagram transport reads once per turn of the loop, which
lets the kernel's buffer overflow in a burst, and it queues sends without a cap.
"""

import asyncio
import errno
import socket
from contextlib import suppress
from typing import Any

from agentd.links.link import Address, Link
from agentd.wire.budget import Endpoint

_BUFFER_BYTES = 8 * 2**20  # the kernel grants what it will
_MAX_DATAGRAM_BYTES = 65_535
_READS_PER_TURN = 256  # so that a flood cannot keep the step's timer from firing


class UdpLink(Link):
    async def listen(self, address: Address) -> None:
        loop = asyncio.get_running_loop()
        family, kind, _, _, local = (await loop.getaddrinfo(*address, type=socket.SOCK_DGRAM))[0]
        self._socket, self.family = socket.socket(family, kind), family
        try:
            self._bind(local)
        except OSError:
            self._socket.close()
            raise
        self._socket.setblocking(False)
        for buffer in socket.SO_RCVBUF, socket.SO_SNDBUF:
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
            except OSError:  # nothing left, or word of an earlier send's failure
                return
            self.on_datagram_from(datagram, Endpoint(host, port))


class MulticastLink(UdpLink):
    """It listens on an IPv4 group. What it sends goes no further than the local network."""

    def __init__(self, interface: str | None) -> None:
        """`interface` is one of this machine's addresses. With None, the routing table picks."""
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
        # A port of its own, so that several daemons on one machine are several sources.
        self._sender = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self._sender.setblocking(False)
        self._sender.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, self._interface)
