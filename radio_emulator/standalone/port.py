"""One node's UDP port, and the one program that may use it."""

import errno
import socket
import struct
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import structlog

from agentd.basics.errors import InputError, SkyjuryError, explain
from agentd.links.link import Address
from radio_emulator.air.accounts import Drop
from radio_emulator.standalone.network import NodeSpec

# Linux can say when a datagram came, how many it has dropped, and that nobody took one of ours.
# Python has no names for these.
_SO_TIMESTAMPNS, _SO_RXQ_OVFL, _IP_RECVERR, _IPV6_RECVERR, _MSG_ERRQUEUE = 35, 40, 11, 25, 0x2000
_TIMESPEC = struct.Struct("@ll")

_BUFFER_BYTES = 8 * 2**20  # the kernel grants what it will
_MAX_DATAGRAM_BYTES = 65_535
_READS_PER_TURN = 64
_FAR_PROGRAM_SECONDS = 30  # how long one on another machine keeps its node in silence

log = structlog.get_logger()


class Datagram(NamedTuple):
    data: bytes
    arrived_ns: int
    """On the monotonic clock, however long the host then kept it waiting."""


class Port:
    def __init__(self, node: NodeSpec, host: str, owners: dict[Address, int]) -> None:
        """`owners` is shared by all ports: the node to which each address in use belongs."""
        self.node, self._owners = node.id, owners
        self.refused = self.overflowed = 0
        self.is_deaf = False
        """Whether nothing was listening when a datagram was last delivered."""
        try:
            family, local = _look_up(Address(host, node.port))
            self._program = _address_in(node, "program", family)
            self._inbox = _address_in(node, "deliver_to", family)
            self.socket = _bound_socket(family, local)
        except OSError as error:
            problem = f"cannot open node {node.id}'s port, {Address(host, node.port)}"
            raise SkyjuryError(f"{problem}: {explain(error)}; check it, and host") from None
        self._is_pinned, self._heard_at = self._program is not None, 0.0
        self.address = Address(*self.socket.getsockname()[:2])
        owners[self.address] = node.id  # or what is delivered to another's port would be sent again
        if self._program:
            owners[self._program] = node.id

    @property
    def destination(self) -> Address | None:
        return self._inbox or self._program

    def read(self) -> Iterator[Datagram]:
        """What its program has sent. Anyone else's is only counted."""
        wall_offset_ns = _wall_offset_ns()
        for _ in range(_READS_PER_TURN):
            try:
                data, notes, _, source = self.socket.recvmsg(_MAX_DATAGRAM_BYTES, 128)
            except BlockingIOError:
                return
            except OSError:  # from another machine, word of a closed port comes later
                self.is_deaf = True
                self._forget_errors()
                continue
            told = {kind: value for _, kind, value in notes}
            if _SO_RXQ_OVFL in told:
                self.overflowed = int.from_bytes(told[_SO_RXQ_OVFL], sys.byteorder)
            if self._admits(Address(*source[:2])):
                yield Datagram(data, _arrived_ns(told.get(_SO_TIMESTAMPNS), wall_offset_ns))

    def send(self, data: bytes) -> Drop | None:
        """Gives why it has not arrived, if that is known at once, as it is on loopback."""
        try:
            self.socket.sendto(data, self.destination or "")
            error = self.socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)
        except OSError as failure:
            error = failure.errno or errno.EIO
        self.is_deaf = error == errno.ECONNREFUSED
        if not error:
            return None
        self._forget_errors()
        return Drop.DEAD_NODE if self.is_deaf else Drop.HOST_LOSS

    def _forget_errors(self) -> None:
        """Or the socket would stay readable for ever."""
        with suppress(OSError):
            while sys.platform == "linux":
                self.socket.recvmsg(0, 0, _MSG_ERRQUEUE)

    def _admits(self, source: Address) -> bool:
        if source != self._program:
            if source in self._owners or not self._is_vacant():
                if not self.refused:
                    log.warning(
                        "refused", node=self.node, peer=str(source), reason="not its program"
                    )
                self.refused += 1
                return False
            self._owners.pop(self._program or source, None)
            self._program, self._owners[source] = source, self.node
            log.info("attached", node=self.node, program=str(source))
        self._heard_at, self.is_deaf = time.monotonic(), self.is_deaf and bool(self._inbox)
        return True

    def _is_vacant(self) -> bool:
        """A program on this machine has gone once its address is free."""
        if self._program is None or self._is_pinned:
            return self._program is None
        try:
            with socket.socket(self.socket.family, socket.SOCK_DGRAM) as probe:
                probe.bind(self._program)
        except OSError as error:
            is_silent = time.monotonic() - self._heard_at > _FAR_PROGRAM_SECONDS
            return error.errno == errno.EADDRNOTAVAIL and is_silent
        return True


def _address_in(node: NodeSpec, key: str, family: int) -> Address | None:
    if (text := getattr(node, key)) is None:
        return None
    try:
        return _look_up(Address.parse(text), family)[1]
    except OSError as error:
        problem = f"node {node.id}'s {key}, {text}, cannot be reached from host"
        raise InputError(f"{problem}: {explain(error)}; both must be IPv4, or both IPv6") from None


def _look_up(address: Address, family: int = socket.AF_UNSPEC) -> tuple[int, Address]:
    family, _, _, _, found = socket.getaddrinfo(*address, family, socket.SOCK_DGRAM)[0]
    return family, Address(str(found[0]), address.port)


def _bound_socket(family: int, address: Address) -> socket.socket:
    udp = socket.socket(family, socket.SOCK_DGRAM)
    try:
        udp.bind(address)
    except OSError:
        udp.close()
        raise
    udp.setblocking(False)
    options = {socket.SO_RCVBUF: _BUFFER_BYTES, socket.SO_SNDBUF: _BUFFER_BYTES}
    if sys.platform == "linux":
        options |= {_SO_TIMESTAMPNS: 1, _SO_RXQ_OVFL: 1}
        with suppress(OSError):
            if family == socket.AF_INET:
                udp.setsockopt(socket.IPPROTO_IP, _IP_RECVERR, 1)
            else:
                udp.setsockopt(socket.IPPROTO_IPV6, _IPV6_RECVERR, 1)
    for option, value in options.items():
        with suppress(OSError):
            udp.setsockopt(socket.SOL_SOCKET, option, value)
    return udp


def _wall_offset_ns() -> int:
    """The wall clock less the monotonic. A stall between the two readings can only add to it."""
    return min(-time.monotonic_ns() + time.time_ns() for _ in range(2))


def _arrived_ns(stamp: bytes | None, wall_offset_ns: int) -> int:
    if stamp is None or len(stamp) != _TIMESPEC.size:
        return time.monotonic_ns()
    seconds, nanoseconds = _TIMESPEC.unpack(stamp)
    return min(time.monotonic_ns(), int(seconds * 10**9 + nanoseconds) - wall_offset_ns)
