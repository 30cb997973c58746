"""The `[link]` table, or `[own_radio]`: how frames leave a daemon, and for where."""

import ipaddress
from typing import Annotated

from msgspec import Meta

from agentd.documents.schema import BadKey, Table
from agentd.links.devices import Baud
from agentd.links.link import Address
from agentd.mission.limits import MAX_AGENTS
from agentd.wire.testbed import Transport

_LINK_KEYS: dict[Transport, set[str]] = {
    "udp": {"listen", "peers", "multicast", "interface"},
    "http": {"listen", "peers"},
    "serial": {"device", "baud", "air_rate"},
}


class LinkConfig(Table, frozen=True, kw_only=True):
    transport: Transport = "udp"
    listen: str | None = None
    peers: Annotated[tuple[str, ...], Meta(max_length=MAX_AGENTS)] | None = None
    multicast: str | None = None
    interface: str | None = None
    device: str | None = None
    baud: Baud | None = None
    air_rate: Annotated[int, Meta(ge=100)] | None = None

    def __post_init__(self) -> None:
        for key in self.__struct_fields__[1:]:
            if getattr(self, key) is not None and key not in _LINK_KEYS[self.transport]:
                raise BadKey((key,), f"the {self.transport} transport has no use for it; remove it")
        if self.listen is not None:
            check_address(self.listen, "listen")
        for n, peer in enumerate(self.peers or ()):
            check_address(peer, "peers", n, needs_port=True)
        self._check_multicast()

    def check_reaches_peers(self, table: str) -> None:
        if self.transport == "serial" or self.multicast is not None:
            return
        if self.peers is None:
            other_ways = f"{table}.multicast" + " or an [emulator]" * (table == "link")
            raise BadKey((table, "peers"), f"list the peers' addresses, or give {other_ways}")
        if self.listen is None:
            raise BadKey((table, "listen"), "give the address to which the peers send")
        check_address(self.listen, table, "listen", needs_port=True)

    def _check_multicast(self) -> None:
        if self.multicast is None:
            if self.interface is not None:
                raise BadKey(("interface",), "it is only for multicast; add that, or remove it")
            return
        for key in "peers", "listen":
            if getattr(self, key) is not None:
                raise BadKey((key,), "multicast has no use for it; remove one of the two")
        group = check_address(self.multicast, "multicast", needs_port=True).host
        if not _ipv4(group, "multicast").is_multicast:
            raise BadKey(("multicast",), f"{group} is not a group; use one such as 239.255.74.1")
        if self.interface is not None:
            _ipv4(self.interface, "interface")


def check_address(text: str, *key: str | int, needs_port: bool = False) -> Address:
    try:
        address = Address.parse(text)
    except ValueError as error:
        raise BadKey(key, str(error)) from None
    if needs_port and not address.port:
        raise BadKey(key, f'"{text}" names no port; give one from 1 to 65535')
    return address


def _ipv4(text: str, key: str) -> ipaddress.IPv4Address:
    try:
        return ipaddress.IPv4Address(text)
    except ValueError:
        raise BadKey((key,), f'expected an IPv4 address, not "{text}"') from None
