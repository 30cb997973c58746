"""What every transport does: carry datagrams, promptly or not at all."""

import re
import socket
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from agentd.basics.errors import SkyjuryError, explain
from agentd.wire.budget import Endpoint
from agentd.wire.pacing import Origin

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

    def send_newest(self, datagram: bytes, to: Address, origin: Origin) -> None:
        """As `send`, but a slow link may drop it for a later message of the same sender."""
        self.send(datagram, to)

    async def confirm(self) -> None:  # noqa: B027
        """Wait for a sign that the other end is there, or has hung up.

        A network's link need not: the system closes the channel of a process that dies.
        """

    @abstractmethod
    async def close(self) -> None: ...
