"""`skyjury excuse`: tell every vehicle to stop judging one."""

import asyncio
from collections.abc import Sequence

import msgspec

from agentd.basics.errors import InputError
from agentd.links.link import Address
from agentd.runtime.terminal import echo
from skyjury.field.client import UNREACHABLE, address_of, read_answer, session, why_unreachable


class _Reply(msgspec.Struct):
    excused: list[int] = []
    error: str = "does not answer as an agentd does"


def excuse_agent(agent: int, vehicles: Sequence[str], token: str | None) -> bool:
    """Whether all have taken it."""
    if token and not token.isprintable():
        raise InputError("--token: it has a character that cannot be sent; copy it again")
    addresses = list(dict.fromkeys(map(address_of, vehicles)))
    faults = asyncio.run(_tell_all(agent, addresses, token))
    for address, fault in zip(addresses, faults, strict=True):
        echo(f"{address} {fault or f'has excused agent {agent}'}")
    if any(faults):
        echo(f"Those that have not taken it may still accuse agent {agent}. Tell them again.")
    return not any(faults)


async def _tell_all(
    agent: int, addresses: Sequence[Address], token: str | None
) -> list[str | None]:
    headers = {"Authorization": f"Bearer {token}"} if token else {}

    async def tell(address: Address) -> str | None:
        try:
            async with client.post(
                f"http://{address}/excuse",
                json={"agent": agent},
                headers=headers,
                allow_redirects=False,
            ) as response:
                reply = msgspec.json.decode(await read_answer(response), type=_Reply)
        except UNREACHABLE as error:
            return why_unreachable(error)
        return None if agent in reply.excused else f"refuses: {reply.error[:200]}"

    async with session() as client:
        return await asyncio.gather(*map(tell, addresses))
