"""When things happen, and never what: a daemon's life in the testbed, and in the field."""

from contextlib import AsyncExitStack

from agentd.daemon.config import Setup
from agentd.daemon.status import DaemonStatus


async def fly(setup: Setup) -> None:
    # Each part is imported only if it is used. aiohttp alone is most of a daemon's start-up time.
    board = DaemonStatus(setup.agent, setup.mission, setup.roster)
    async with AsyncExitStack() as stack:
        autopilot = None
        if setup.autopilot:
            from agentd.daemon.autopilot_link import autopilot_link

            autopilot = await stack.enter_async_context(autopilot_link(setup.autopilot, board))
        if setup.feed is None:
            from agentd.daemon.field_mode import run_field

            await run_field(setup, board, autopilot)
            return
        from agentd.daemon.testbed_mode import run_testbed

        if setup.api:
            from agentd.daemon.api import serve_api

            await stack.enter_async_context(serve_api(setup.api, setup.key, board))
        own_radio = None
        if setup.own_radio:
            from agentd.daemon.field_mode import open_transport

            own_radio = open_transport(setup.own_radio, setup.mission, "own_radio")
            await stack.enter_async_context(own_radio.open())
        await run_testbed(setup, setup.feed, board, own_radio)
