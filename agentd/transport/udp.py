"""Datagrams over UDP."""

import asyncio
import errno
import re
import socket
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

from agentd.common.errors import SkyjuryError, explain
from agentd.protocol.pacing import MessageId
from agentd.protocol.receiver import Endpoint

# MERGED:
# What every transport does: carry datagrams, promptly or not at all.

_HOST = re.compile(r"([\w:%-]{1,63}\.)*[\w:%-]{1,63}\.?", re.ASCII)


class Address(NamedTuple):
    host: str
    port: int

    @classmethod
    def parse(cls, text: str, default_port: int | None = None) -> "Address":
        """From `host:port`, with an IPv6 host in brackets. Raises ValueError."""
        if default_port is not None and ":" not in text.rpartition("]")[2]:
            text = f"{text}:{default_port}"
        host, _, port = text.strip().rpartition(":")
        if not (host and port.isdecimal() and int(port) <= 65535):
            raise ValueError(f'expected "host:port", with a port up to 65535, not "{text}"')
        host = host.removeprefix("[").removesuffix("]")
        if not _HOST.fullmatch(host):
            raise ValueError(f'expected "host:port", but "{host}" is not a name or an IP address')
        return cls(host, int(port))

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


@contextmanager
def listening_on(address: Address, cure: str = "") -> Iterator[None]:
    """For a block that binds that address: its failure is told in a sentence."""
    try:
        yield
    except OSError as error:
        problem = f"cannot listen on {address}: {explain(error)}"
        raise SkyjuryError(f"{problem}; {cure}" if cure else problem) from None


class Link(ABC):
    def __init__(self) -> None:
        self.on_datagram: Callable[[bytes], None] = lambda _: None
        self.on_datagram_from: Callable[[bytes, Endpoint], None] = self._forget_source
        """For those who need to know where it came from, in place of `on_datagram`."""
        self.port, self.family = 0, socket.AF_UNSPEC

    def _forget_source(self, datagram: bytes, source: Endpoint) -> None:
        self.on_datagram(datagram)

    @abstractmethod
    async def listen(self, address: Address) -> None:
        """Start receiving, and set `port`. Port 0 asks for any free one."""

    @abstractmethod
    def send(self, datagram: bytes, to: Address) -> None:
        """Never waits, never raises and never queues without bound: it drops instead."""

    def send_newest(self, datagram: bytes, to: Address, origin: MessageId) -> None:
        """As `send`, but a slow link may drop it for a later message of the same sender."""
        self.send(datagram, to)

    async def confirm(self) -> None:  # noqa: B027
        """Wait for a sign that the other end is there, or has hung up.

        A network's link need not: the system closes the channel of a process that dies.
        """

    @abstractmethod
    async def close(self) -> None: ...


# MERGED:
# Datagrams over UDP.
#
# This uses the socket directly. asyncio's datagram transport reads once per turn of the loop, which
# lets the kernel's buffer overflow in a burst, and it queues sends without a cap.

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
