"""The life of a service process: its arguments, its signals, and its exit status."""

import argparse
import asyncio
import gc
import json
import logging
import os
import resource
import signal
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, MutableMapping
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from pathlib import Path
from types import FrameType
from typing import Any, NoReturn

from agentd import __version__
from agentd.common.errors import SkyjuryError, explain
from agentd.common.memory import limit_threads, out_of_memory
from agentd.common.tasks import Job, background_tasks
from agentd.common.terminal import echo, escape_python_messages, printable

# MERGED:
# A copy of this process's log, for a run directory that standard error does not reach.

_EARLY_LINES = 1000

Event = MutableMapping[str, Any]


class LogForwarder:
    """A structlog processor. It holds the latest lines until there is somewhere to copy them."""

    def __init__(self) -> None:
        self._early: deque[str] = deque(maxlen=_EARLY_LINES)
        self._copy: Callable[[str], None] = self._early.append

    def __call__(self, logger: object, level: str, event: Event) -> Event:
        self._copy(json.dumps(event, default=repr))
        return event

    @contextmanager
    def copied_to(self, copy: Callable[[str], None]) -> Iterator[None]:
        while self._early:
            copy(self._early.popleft())
        self._copy = copy
        try:
            yield
        finally:
            self._copy = self._early.append


LOGBOOK = LogForwarder()


# MERGED:
# A service's log on standard error. Import this before anything else that logs.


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


# MERGED:
# The life of a service process: its arguments, its signals, and its exit status.

STOP_SIGNALS = signal.SIGTERM, signal.SIGINT
HEALTH_FILE_VARIABLE = "SKYJURY_HEALTH_FILE"

_STOP_AGAIN_SECONDS = 5  # longer than a daemon waits for its disk as it stops
_HEALTH_SECONDS = 2
_STOPPED_STATUS = 128 + signal.SIGTERM


def serve(
    program: str,
    description: str,
    prepare: Callable[..., Job],
    config_help: str = "a TOML file; see docs/reference/daemons.md",
    **path_options: str,
) -> None:
    """Run a service from its command line. `prepare` takes the config file, and may be slow.

    Each of `path_options` is a flag's help. `prepare` gets the flag's value by the same name.
    """
    for number in STOP_SIGNALS:
        signal.signal(number, partial(_exit_quietly, 0))
    arguments = _parse_arguments(program, description, config_help, path_options)
    stopped_status = _STOPPED_STATUS if arguments.fail_if_stopped else 0
    for number in STOP_SIGNALS:
        signal.signal(number, partial(_exit_quietly, stopped_status))
    paths = {name: getattr(arguments, name) for name in path_options}
    if arguments.stop_with_stdin:
        threading.Thread(target=_stop_at_end_of_input, daemon=True).start()
    limit_threads()
    escape_python_messages()
    configure_logging()
    sys.stdout = sys.stderr  # for what a plug-in prints: nobody may be reading standard output
    try:
        with _kept_for_life():
            job = prepare(arguments.config, **paths)
        if not asyncio.run(_until_stopped(job)):
            sys.exit(stopped_status)
    except SkyjuryError as error:
        echo(*error.lines(f"{program}: "), err=True)
        sys.exit(error.exit_status)
    except MemoryError:
        echo(*out_of_memory().lines(f"{program}: "), err=True)
        sys.exit(1)
    except OSError as error:
        echo(f"{program}: {explain(error)}", err=True)
        sys.exit(1)


def allow_many_open_files() -> None:
    """Whatever serves a team holds files for each agent, and the usual soft limit is 1,024."""
    with suppress(ValueError, OSError):
        most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))


@contextmanager
def _kept_for_life() -> Iterator[None]:
    """The collector never looks at the modules and the mission, so it cannot hold up a step."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


async def _until_stopped(job: Job) -> bool:
    """Whether the job ran to its end."""
    task = asyncio.create_task(job)
    for number in STOP_SIGNALS:
        asyncio.get_running_loop().add_signal_handler(number, task.cancel)
    health_file = os.environ.get(HEALTH_FILE_VARIABLE)
    try:
        async with (
            background_tasks(_show_health(Path(health_file))) if health_file else nullcontext()
        ):
            await task
    except asyncio.CancelledError:
        log.info("stopped")
        return False
    return True


async def _show_health(file: Path) -> None:
    """The file stays fresh while the loop turns, which a probe can see without starting Python."""
    while True:
        file.touch()  # noqa: ASYNC240
        await asyncio.sleep(_HEALTH_SECONDS)


class _ArgumentParser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        super().error(printable(message))


def _parse_arguments(
    program: str, description: str, config_help: str, path_options: dict[str, str]
) -> argparse.Namespace:
    parser = _ArgumentParser(prog=program, description=description)
    parser.add_argument("config", type=Path, help=config_help)
    parser.add_argument(
        "--stop-with-stdin",
        action="store_true",
        help="stop when standard input closes, as a pipe does when the parent dies",
    )
    parser.add_argument(
        "--fail-if-stopped",
        action="store_true",
        help=f"exit with {_STOPPED_STATUS}, not 0, when stopped before the end of the mission",
    )
    for name, help_text in path_options.items():
        parser.add_argument(f"--{name.replace('_', '-')}", type=Path, help=help_text)
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    return parser.parse_args()


def _stop_at_end_of_input() -> None:
    while os.read(sys.stdin.fileno(), 4096):
        pass
    while True:  # a signal that comes during start-up is now and then lost
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(_STOP_AGAIN_SECONDS)


def _exit_quietly(status: int, number: int, frame: FrameType | None) -> NoReturn:
    """For a signal that comes during start-up, when there is nothing to clean up yet."""
    sys.exit(status)
