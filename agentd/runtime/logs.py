"""A service's log on standard error. Import this before anything else that logs."""

import logging
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from agentd.runtime.logbook import LOGBOOK, Event
from agentd.runtime.terminal import printable


@contextmanager
def _hidden(module: str) -> Iterator[None]:
    """Importing it fails for as long as the block lasts, unless it has been imported already."""
    sys.modules.setdefault(module, None)  # type: ignore[arg-type]
    try:
        yield
    finally:
        if sys.modules[module] is None:
            del sys.modules[module]


# structlog loads rich if it can, which would be a fifth of a daemon's start-up. It wants it only
# for tracebacks that print local variables, and one of ours is a private key.
with _hidden("rich"):
    import structlog

log = structlog.get_logger()


def configure_logging() -> None:
    structlog.configure(
        processors=[
            structlog.contextvars.merge_contextvars,
            structlog.processors.add_log_level,
            structlog.processors.TimeStamper(fmt="iso"),
            structlog.processors.format_exc_info,
            LOGBOOK,
            _render_in_colour if sys.stderr.isatty() else structlog.processors.JSONRenderer(),
        ],
        wrapper_class=structlog.make_filtering_bound_logger(logging.INFO),
        logger_factory=lambda *_: _StandardError(),
    )


_CONSOLE = structlog.dev.ConsoleRenderer(exception_formatter=structlog.dev.plain_traceback)


def _render_in_colour(logger: object, level: str, event: Event) -> str:
    """Return the line for a terminal. The colours are added after the values are escaped."""
    shown = {
        key: printable(value) if isinstance(value, str) else value for key, value in event.items()
    }
    if trace := event.get("exception"):
        shown["exception"] = "\n".join(f"  {printable(line)}" for line in trace.split("\n"))
    return _CONSOLE(logger, level, shown)


class _StandardError:
    """A line that cannot be written is lost, since a full disk must not end a flight."""

    def _write(self, line: str) -> None:
        data = f"{line}\n".encode(errors="backslashreplace")
        with suppress(OSError):
            while data:
                data = data[os.write(sys.stderr.fileno(), data) :]

    info = warning = error = critical = _write
