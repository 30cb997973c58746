"""The asyncio shell around one `Node` in one sortie. It stores each step, and only then tells it.

When steps close, and where frames and readings come from, is up to a flight: see `flights`.
"""

import asyncio
from collections import deque
from collections.abc import AsyncIterator, Callable, Collection
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import asynccontextmanager
from contextvars import copy_context
from functools import partial
from typing import NamedTuple

import msgspec
import structlog

from agentd.api.board import Board
from agentd.attacks import make_node
from agentd.config import Setup
from agentd.field.log_file import take_up_log
from agentd.report import Report
from agentd.runtime.jobs import alongside
from agentd.storage import Storage
from agentd.wire.signing import Sortie
from agentd.wire.testbed import Sensing

_DISK_SECONDS = 3.0  # a verdict waits no longer than this to be stored

log = structlog.get_logger()


class Closed(NamedTuple):
    report: Report
    late: bool


class Daemon:
    def __init__(
        self, setup: Setup, start_ns: int, board: Board, *, keeps_flight_log: bool = False
    ) -> None:
        """It takes up any state that this sortie has left."""
        sortie = Sortie(setup.mission.digest, setup.roster, start_ns)
        self.node = make_node(
            setup.mission, sortie, setup.agent, setup.key, setup.attack_config, setup.lent_keys
        )
        self.on_told: Callable[[Closed], None] = lambda _: None
        self._board = board
        directory = setup.state if keeps_flight_log else None
        self._log = take_up_log(self.node, setup.key, directory) if directory else None
        flight_log, opening = (
            (self._log.name, self._log.opening_line()) if self._log else (None, b"")
        )
        self._storage = (
            Storage(setup.state, setup.agent, flight_log, opening) if setup.state else None
        )
        self.was_restored = bool(self._storage and self._storage.restore(self.node))
        board.take_up(self.node)
        board.storage_faults = self._storage_faults

        self._untold: deque[Closed] = deque()
        self._state: bytes | None = None  # these two wait for the disk
        self._lines: list[bytes] = []
        self._has_closed_a_step = False
        self._writer = ThreadPoolExecutor(max_workers=1)  # an SD card can stall for a second
        self._writing: Future[None] | None = None
        self._is_disk_stuck = False
        self._news, self._told = asyncio.Event(), asyncio.Event()
        self._reasons_logged: set[str] = set()

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        try:
            async with alongside(self._store_and_tell_for_ever()):
                yield
        finally:
            if self._has_closed_a_step:  # so a daemon that is merely stopped loses nothing
                self._state = self.node.snapshot()
                await self._store()
            self._writer.shutdown(wait=False)

    def launch(self) -> None:
        self._board.phase = "flying"
        self._keep(self.node.launch(), Sensing(0, None, None), late=False)

    def resume(self, step: int) -> None:
        step = self.node.resume(step)
        self._board.phase = "flying" if step <= self.node.mission.spec.steps else "finished"
        log.info("resumed", step=step)

    def excuse(self, agents: Collection[int]) -> None:
        """Stored now: on the ground, no step would come to do it before a change of battery."""
        self.node.excuse(agents)
        self._board.excused, self._state = sorted(self.node.mind.excused), self.node.snapshot()
        self._news.set()
        log.info("excused", agents=sorted(agents))

    def close_step(self, sensing: Sensing, is_late: Callable[[], bool] = lambda: False) -> None:
        report = self.node.update(
            sensing.step, sensing.position, sensing.readings, sensing.unwatched, sensing.navigation
        )
        self._keep(report, sensing, late=is_late())

    async def until_all_is_told(self) -> None:
        while self._untold:
            self._told.clear()
            await self._told.wait()

    @property
    def first_untold_step(self) -> int:
        return self._untold[0].report.step if self._untold else self.node.step + 1

    def _keep(self, report: Report, sensing: Sensing, *, late: bool) -> None:
        if self._storage is None:
            self._tell(Closed(report, late))
            return
        if self._log:
            self._lines.append(self._log.entry_line(report, sensing, late=late))
        self._state, self._has_closed_a_step = self.node.checkpoint() or self._state, True
        self._untold.append(Closed(report, late))
        self._news.set()

    async def _store_and_tell_for_ever(self) -> None:
        """The steps go on meanwhile. Those that close during a write share the next."""
        while await self._news.wait():
            self._news.clear()
            stored = len(self._untold)
            await self._store()
            for _ in range(stored):
                self._tell(self._untold.popleft())
            self._told.set()

    async def _store(self) -> None:
        if self._is_disk_stuck and self._writing and not self._writing.done():
            self._lines.clear()
            return
        if self._storage and (self._state or self._lines):
            write = partial(self._storage.write, self._state, b"".join(self._lines))
            self._state, self._lines = None, []
            self._writing = self._writer.submit(copy_context().run, write)
            done, _ = await asyncio.wait(
                [asyncio.wrap_future(self._writing)], timeout=_DISK_SECONDS
            )
            if not done and not self._is_disk_stuck:
                log.error("storage failed", reason="the disk does not answer; inference goes on")
            self._is_disk_stuck = not done

    def _storage_faults(self) -> list[str]:
        faults = list(self._storage.faults.values()) if self._storage else []
        return [*faults, "the disk does not answer"] if self._is_disk_stuck else faults

    def _tell(self, closed: Closed) -> None:
        report, self._board.excused = closed.report, sorted(self.node.mind.excused)
        self._board.claims = dict(self.node.flights.claims)
        for found in self._board.post(report, late=closed.late):
            why = msgspec.to_builtins(found.grounds) or {}
            why |= {"step": report.step, "subject": found.subject}
            log.info("verdict", verdict=found.verdict.value, **why)
        for subject, status in report.flight_status.items():
            log.info("flight status", step=report.step, subject=subject, flight_status=status.value)
        # Once for each reason, or a hostile peer could fill the disk. The report has the counts.
        for reason in report.rejected.keys() - self._reasons_logged:
            log.warning("rejected", step=report.step, reason=reason)
            self._reasons_logged.add(reason)
        if report.step == self.node.mission.spec.steps:
            self._board.phase = "finished"
            log.info("finished", step=report.step)
        # After the log, since the emulator reads nothing that follows the last report.
        self.on_told(closed)
