"""Opening a link by the name of its transport."""

from agentd.basics.errors import SkyjuryError, explain
from agentd.links.link import Address, Link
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
    await start_listening(link, address)
    return link


async def start_listening(link: Link, address: Address, cure: str = "") -> None:
    try:
        await link.listen(address)
    except OSError as error:
        problem = f"cannot listen on {address}: {explain(error)}"
        raise SkyjuryError(f"{problem}; {cure}" if cure else problem) from None
