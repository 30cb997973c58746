"""When things happen, and never what: a daemon's life in the testbed, and in the field."""

from contextlib import AsyncExitStack

from agentd.board import Board
from agentd.config import Setup


async def fly(setup: Setup) -> None:
    # Each part is imported only if it is used. aiohttp alone is most of a daemon's start-up time.
    board = Board(setup.agent, setup.mission, setup.roster)
    if setup.feed is None:
        from agentd.flights.field import fly_in_the_field

        await fly_in_the_field(setup, board)
        return
    from agentd.flights.testbed import fly_in_the_testbed

    async with AsyncExitStack() as stack:
        if setup.api:
            from agentd.api.server import serve_api

            await stack.enter_async_context(serve_api(setup.api, board))
        await fly_in_the_testbed(setup, setup.feed, board)
