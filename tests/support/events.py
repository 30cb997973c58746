"""The events that code in the test's own process writes to its log."""

import json
from contextlib import contextmanager

from agentd.common.console import log_handler


@contextmanager
def capture_events():
    """Yield a list that gains a dictionary for each event that is logged inside the block."""
    events = []
    with log_handler.forwarding_to(lambda line: events.append(json.loads(line))):
        events.clear()  # These were held from before the block.
        yield events
