"""The log of events that a service writes to its standard error."""

import json
import subprocess
import sys
from pathlib import Path

PROGRAM = """
import structlog
from agentd.common.log import log, log_fields

def fail():
    private_key = "hush" * 2
    raise ValueError(len(private_key))

log_fields.update(agent=3)
for logger in (log, structlog.get_logger()):
    try:
        fail()
    except ValueError:
        logger.exception("failed")
"""


def test_a_logged_traceback_shows_no_local_variable_even_from_a_plugins_own_logger():
    Path("service.py").write_text(PROGRAM)
    result = subprocess.run([sys.executable, "service.py"], capture_output=True, text=True)
    events = [json.loads(line) for line in result.stderr.splitlines()]
    assert [(event["event"], event["agent"]) for event in events] == [("failed", 3)] * 2
    assert all("ValueError: 8" in event["exception"] for event in events)
    assert "hushhush" not in result.stdout + result.stderr
