import os
from contextlib import AsyncExitStack
from pathlib import Path

import pytest


@pytest.fixture
async def async_stack():
    async with AsyncExitStack() as stack:
        yield stack


@pytest.fixture
def terminal(stack):
    """Return a port's name, and the descriptor at which to act as its device."""
    device, port = os.openpty()
    stack.callback(os.close, device)
    stack.callback(os.close, port)
    return Path(os.ttyname(port)), device
