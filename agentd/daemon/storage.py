"""A daemon's files on its vehicle: saved state and the flight log. See docs/reference/files.md.

All of this blocks, and none of it raises for a bad disk: it is reported, and inference goes on.
"""

import fcntl
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from agentd.agent.node import Node
from agentd.agent.state import SpentState, UnusableState
from agentd.common.errors import SkyjuryError, explain
from agentd.common.files import irregular_kind, open_regular, set_aside, write_file
from agentd.common.log import log

_MAX_STATE_BYTES = 64 * 2**20


class Storage:
    def __init__(
        self, directory: Path, agent: int, flight_log: str | None = None, opening: bytes = b""
    ) -> None:
        """`opening` goes into the flight log ahead of the first lines that the disk takes."""
        self.state = directory / f"agent-{agent}.state"
        self.flight_log = directory / flight_log if flight_log else None
        self.faults: dict[Path, str] = {}
        """Why each file could not be written, when that was last tried."""
        self._unusable: UnusableState | None = None  # why the old state must be moved first
        self._opening = opening
        self._reported: set[str] = set()

    def restore(self, node: Node) -> bool:
        """Whether there was a state for it. Any other is set aside, and never overwritten."""
        try:
            with open_regular(self.state, "rb") as file:
                node.restore(file.read(_MAX_STATE_BYTES))
        except (FileNotFoundError, NotADirectoryError):
            return False
        except OSError as error:
            self._unusable = UnusableState(f"cannot be read: {error.strerror}")
        except UnusableState as error:
            self._unusable = error
        else:
            log.info("restored", file=str(self.state), step=node.step)
            return True
        self._attempt(self.state, self._set_aside)
        return False

    def start_over(self, reason: str) -> None:
        """Set this sortie's state and flight log aside, in place of taking them up."""
        self._unusable = UnusableState(reason)
        self._attempt(self.state, self._set_aside)
        if (path := self.flight_log) and path.exists():
            self._attempt(path, lambda: log.warning("set aside", file=str(set_aside(path))))

    def write(self, state: bytes | None, lines: bytes) -> None:
        """The log is synced only with the state, to spare the card."""
        if state:
            self._attempt(self.state, lambda: self._replace_state(state))
        if lines and (path := self.flight_log):
            self._attempt(path, lambda: _append(path, self._opening + lines, sync=bool(state)))
            if path not in self.faults:
                self._opening = b""

    def _attempt(self, path: Path, write: Callable[[], None]) -> None:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            write()
        except OSError as error:
            fault = f"cannot write {path}: {error.strerror or explain(error)}"
            self.faults = self.faults | {path: fault}  # a new dict, as another thread reads it
            if fault not in self._reported:  # once, or the log would fill what is left
                self._reported.add(fault)
                log.error("storage failed", reason=f"{fault}; inference goes on without it")
        else:
            self.faults = {other: fault for other, fault in self.faults.items() if other != path}

    def _set_aside(self) -> None:
        with suppress(FileNotFoundError):  # the operator has dealt with it
            aside = set_aside(self.state)
            reason = f"the saved state {self._unusable}, so the agent starts from the prior"
            tell = log.info if isinstance(self._unusable, SpentState) else log.warning
            tell("set aside", reason=reason, file=str(aside))
        self._unusable = None

    def _replace_state(self, state: bytes) -> None:
        if self._unusable:
            self._set_aside()
        write_file(self.state, state)


@contextmanager
def exclusive_lock(directory: Path, agent: int) -> Iterator[None]:
    """Keep a second daemon of this agent out. A disk that cannot hold the lock stops nothing."""
    with ExitStack() as stack:
        try:
            directory.mkdir(parents=True, exist_ok=True)
            lock = stack.enter_context(open_regular(directory / f".agent-{agent}.lock", "ab"))
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise SkyjuryError(f"another daemon of agent {agent} is using {directory}") from None
        except OSError as error:
            log.error("storage failed", reason=f"cannot write {explain(error)}")
        yield


def _append(path: Path, lines: bytes, *, sync: bool) -> None:
    if kind := irregular_kind(path):
        reason = f"it is {kind}, and the flight log needs its name"
        log.warning("set aside", reason=reason, file=str(set_aside(path)))
    with open_regular(path, "a+b") as file:
        # A power cut or a full disk may have left half a line, which must not spoil the next.
        is_torn = file.tell() and os.pread(file.fileno(), 1, file.tell() - 1) != b"\n"
        file.write(b"\n" + lines if is_torn else lines)
        file.flush()
        if sync:
            os.fsync(file.fileno())
