"""The link that a config asks for, when it leads straight to the peers."""

from pathlib import Path

from agentd.config import LinkConfig
from agentd.links.air import Air, NetworkAir, RadioAir
from agentd.links.http import HttpLink
from agentd.links.link import Address
from agentd.links.udp import MulticastLink, UdpLink
from agentd.mission.model import Mission
from agentd.orders.book import MOST_BYTES_A_MESSAGE

_POST_SECONDS = 2  # then a peer that has come back into range is tried afresh


def real_air(
    link: LinkConfig, mission: Mission, table: str = "link", team_key: bytes | None = None
) -> Air:
    """`table` is its name in the config."""
    spec = mission.spec
    if link.device and link.baud:
        return RadioAir(Path(link.device), link.baud, link.air_rate, spec.radio.largest_frame_bytes)
    if link.multicast:
        group = Address.parse(link.multicast)
        cure = f"set {table}.interface to this vehicle's address on the team's network"
        return NetworkAir(MulticastLink(link.interface), group, [group], cure, team_key)
    assert link.listen is not None
    listen, peers = Address.parse(link.listen), [Address.parse(peer) for peer in link.peers or ()]
    cure = f"give another {table}.listen"
    if link.transport == "udp":
        return NetworkAir(UdpLink(), listen, peers, cure, team_key)
    # A peer out of range is owed only the newest belief, with room for its fragments' headers.
    backlog_bytes = 3 * mission.payload_bytes + 1024 + 2 * MOST_BYTES_A_MESSAGE
    return NetworkAir(HttpLink(backlog_bytes, _POST_SECONDS), listen, peers, cure, team_key)
