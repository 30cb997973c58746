"""Opening a link by the name of its transport."""

from agentd.basics.errors import SkyjuryError
from agentd.links.link import Address, Link, listening_on
from agentd.links.udp import UdpLink
from agentd.wire.testbed import Transport


async def open_link(transport: Transport, address: Address) -> Link:
    link: Link
    if transport == "serial":
        raise SkyjuryError(
            "the serial transport needs a cable to the bridge, not a network address"
        )
    if transport == "http":
        from agentd.links.http import HttpLink  # aiohttp is most of a daemon's start-up time

        link = HttpLink()
    else:
        link = UdpLink()
    with listening_on(address):
        await link.listen(address)
    return link
