"""When things happen, and never what: a daemon's life in the testbed, and in the field."""

from contextlib import AsyncExitStack

from agentd.api.board import Board
from agentd.config import Setup


async def fly(setup: Setup) -> None:
    # Each part is imported only if it is used. aiohttp alone is most of a daemon's start-up time.
    board = Board(setup.agent, setup.mission, setup.roster)
    async with AsyncExitStack() as stack:
        autopilot = None
        if setup.autopilot:
            from agentd.flights.onboard import onboard

            autopilot = await stack.enter_async_context(onboard(setup.autopilot, board))
        if setup.feed is None:
            from agentd.flights.field import fly_in_the_field

            await fly_in_the_field(setup, board, autopilot)
            return
        from agentd.flights.testbed import fly_in_the_testbed

        if setup.api:
            from agentd.api.server import serve_api

            await stack.enter_async_context(serve_api(setup.api, setup.key, board))
        own_radio = None
        if setup.own_radio:
            from agentd.flights.real_air import real_air

            own_radio = real_air(setup.own_radio, setup.mission, "own_radio")
            await stack.enter_async_context(own_radio.open())
        await fly_in_the_testbed(setup, setup.feed, board, own_radio)
