"""Finding what earlier runs of the daemon have left of a sortie's flight log."""

from contextlib import suppress
from pathlib import Path

from nacl.signing import SigningKey

from agentd.common.outputs import checksum_of
from agentd.field.flight_log import FlightLog, log_name
from agentd.node import Node


def take_up_log(node: Node, key: SigningKey, directory: Path) -> FlightLog:
    """Return the writer that carries on this sortie's log. `Storage` reports a bad disk."""
    offset, continues = 0, None
    with suppress(OSError):
        offset = (directory / log_name(node)).stat().st_size
    with suppress(OSError):
        if (unsigned := directory / log_name(node, signed=False)).is_file():
            continues = checksum_of(unsigned)
    return FlightLog(node, key, offset, continues)
