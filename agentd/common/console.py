"""Everything that Skyjury's programs write to standard output and standard error.

A message may quote a file, an argument or a peer. Such text must not be able to send commands to
the terminal, reorder what it shows, or start a line of its own. So callers pass plain lines to
`echo` and escape nothing, and `make lint` refuses `print` and `click.echo`.

The services write a log of events in place of messages, as in `log.info("joined", agent=3)`. Each
event is one line of JSON or, on a terminal, one line of coloured text. Tracebacks are formatted by
the standard library, which shows no local variables. That matters, since one is a private key.
"""

import json
import logging
import os
import sys
import traceback
import unicodedata
import warnings
from collections import deque
from collections.abc import Callable, Iterator, MutableMapping
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from typing import Any

_JOINERS = "\N{ZERO WIDTH NON-JOINER}\N{ZERO WIDTH JOINER}"  # Persian and emoji need these.
_MAX_HELD_LINES = 1000

# These are ANSI's codes for styles of text.
_BOLD, _DIM, _RED, _GREEN, _YELLOW, _CYAN = 1, 2, 31, 32, 33, 36
_LEVEL_COLOURS = {"info": _GREEN, "warning": _YELLOW}


def printable(text: str) -> str:
    """Return the text as one line, with each control character spelt as in JSON: `\\u001b`.

    That covers C0 and C1 controls, line separators, direction overrides and other invisible
    formatting. A line of JSON keeps its meaning, and escaping it again changes nothing.
    """
    if text.isprintable():
        return text
    return "".join(each if _is_harmless(each) else json.dumps(each)[1:-1] for each in text)


def _is_harmless(character: str) -> bool:
    is_space = unicodedata.category(character) == "Zs"
    return character.isprintable() or is_space or character in _JOINERS


def echo(*lines: str, err: bool = False) -> None:
    """Print each argument as one line, on standard output or, with `err`, on standard error."""
    stream = sys.stderr if err else sys.stdout
    if stream:
        stream.write("".join(f"{printable(line)}\n" for line in lines))
        stream.flush()


def echo_json(document: bytes) -> None:
    """Print encoded JSON on standard output, in UTF-8 whatever the locale, and without a flush."""
    if sys.stdout:
        lines = document.decode().rstrip().split("\n")
        sys.stdout.buffer.write("".join(f"{printable(line)}\n" for line in lines).encode())


def in_units(size_bytes: float) -> str:
    """Return a size as a message gives it, such as "1.25 GB"."""
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if size_bytes < 999.5:
            return f"{size_bytes:.3g} {unit}"
        size_bytes /= 1000
    return f"{size_bytes:,.1f} PB"


def escape_python_messages() -> None:
    """Send tracebacks, Python's warnings and the logs of libraries through `echo` too."""
    sys.excepthook = _echo_traceback
    warnings.showwarning = lambda message, category, filename, lineno, *_: echo(
        f"{filename}:{lineno}: {category.__name__}: {message}", err=True
    )
    logging.lastResort = _EchoHandler(logging.WARNING)


def _echo_traceback(kind: object, error: BaseException, frames: object) -> None:
    for part in traceback.format_exception(error):
        _echo_text(part)


class _EchoHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        try:
            _echo_text(self.format(record))
        except Exception:
            self.handleError(record)


def _echo_text(text: str) -> None:
    """Print text of several lines, indented so that none can pass for a message of ours."""
    first, *rest = text.strip("\n").split("\n")
    echo(first, *(line if line.startswith("  ") else f"  {line}" for line in rest), err=True)


class EventLog(logging.LoggerAdapter[logging.Logger]):
    """A logger whose message names an event, and whose keyword arguments are the event's fields."""

    def bind(self, **fields: object) -> None:
        """Add these fields to every later event of this process."""
        self.extra = {**(self.extra or {}), **fields}

    def process(self, msg: Any, kwargs: MutableMapping[str, Any]) -> tuple[Any, dict[str, Any]]:
        exc_info = kwargs.pop("exc_info", None)
        return msg, {"exc_info": exc_info, "extra": {"fields": {**(self.extra or {}), **kwargs}}}


class EventHandler(logging.Handler):
    """Writes each event to standard error, and forwards a copy as a line of JSON.

    The copy is for a run directory that this process's standard error does not reach. The latest
    lines are held until there is somewhere to forward them.
    """

    def __init__(self) -> None:
        super().__init__()
        self._held: deque[str] = deque(maxlen=_MAX_HELD_LINES)
        self._forward: Callable[[str], None] = self._held.append

    @contextmanager
    def forwarding_to(self, forward: Callable[[str], None]) -> Iterator[None]:
        """Pass the held lines to `forward`, and then each new one until the block ends."""
        while self._held:
            forward(self._held.popleft())
        self._forward = forward
        try:
            yield
        finally:
            self._forward = self._held.append

    def emit(self, record: logging.LogRecord) -> None:
        time = datetime.fromtimestamp(record.created, UTC)
        event = vars(record)["fields"] | {
            "event": record.msg,
            "level": record.levelname.lower(),
            "timestamp": time.strftime("%Y-%m-%dT%H:%M:%S.%fZ"),
        }
        if record.exc_info:
            event["exception"] = logging.Formatter().formatException(record.exc_info)
        line = json.dumps(event, default=repr)
        self._forward(line)
        # A line that cannot be written is lost, since a full disk must not end a sortie.
        with suppress(OSError):
            text = _in_colour(event) if sys.stderr.isatty() else line
            data = f"{text}\n".encode(errors="backslashreplace")
            while data:
                data = data[os.write(sys.stderr.fileno(), data) :]


def _in_colour(event: dict[str, Any]) -> str:
    """Return an event as text for a terminal. Its values are escaped before colours are added."""
    fields = {key: printable(str(value)) for key, value in event.items() if key != "exception"}
    level = fields.pop("level")
    parts = [
        _styled(fields.pop("timestamp"), _DIM),
        _styled(f"{level:7}", _LEVEL_COLOURS.get(level, _RED)),
        _styled(f"{fields.pop('event'):24}", _BOLD),
    ]
    parts += [f"{_styled(key, _CYAN)}={value}" for key, value in sorted(fields.items())]
    trace = event["exception"].split("\n") if "exception" in event else []
    return "\n  ".join([" ".join(parts), *map(printable, trace)])


def _styled(text: str, code: int) -> str:
    return f"\x1b[{code}m{text}\x1b[0m"


log_handler = EventHandler()
# It is not from `getLogger`, so that a plug-in which configures logging cannot silence it.
log = EventLog(logging.Logger("skyjury", logging.INFO))
log.logger.addHandler(log_handler)
