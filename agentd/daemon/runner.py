"""The asyncio shell around one `Node` in one sortie. It stores each step, and only then tells it.

When steps close, and where frames and readings come from, is up to a flight: see `flights`.
"""

import asyncio
from collections import deque
from collections.abc import AsyncIterator, Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import asynccontextmanager, suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

import msgspec
from nacl.signing import SigningKey, VerifyKey

from agentd.agent.flight_log import FlightLog, log_name
from agentd.agent.node import Node
from agentd.agent.report import Report, StepInput
from agentd.common.log import log
from agentd.common.outputs import checksum_of
from agentd.common.tasks import background_tasks
from agentd.daemon.config import Setup
from agentd.daemon.status import DaemonStatus, OrdersView
from agentd.daemon.storage import Storage
from agentd.protocol.frames import Sortie
from agentd.protocol.receiver import SourceAddress
from agentd.testbed.attacks import make_node

_DISK_SECONDS = 3.0  # a verdict waits no longer than this to be stored


class FinishedStep(NamedTuple):
    report: Report
    late: bool


class Daemon:
    def __init__(
        self,
        setup: Setup,
        start_ns: int,
        board: DaemonStatus,
        operator: VerifyKey | None = None,
        *,
        keeps_flight_log: bool = False,
        starts_over: bool = False,
    ) -> None:
        """Take up any state that this sortie has left. The testbed names its own `operator`."""
        sortie = Sortie(setup.mission.digest, setup.roster, start_ns, operator)
        self.node = make_node(
            setup.mission, sortie, setup.agent, setup.key, setup.attack_config, setup.lent_keys
        )
        self.on_told: Callable[[FinishedStep], None] = lambda _: None
        self._board = board
        self._log: FlightLog | None = None
        if keeps_flight_log and starts_over:  # The old log is set aside, so this one begins anew.
            self._log = FlightLog(self.node, setup.key)
        elif keeps_flight_log and setup.state:
            self._log = take_up_log(self.node, setup.key, setup.state)
        flight_log, opening = (
            (self._log.name, self._log.opening_line()) if self._log else (None, b"")
        )
        self._storage = (
            Storage(setup.state, setup.agent, flight_log, opening) if setup.state else None
        )
        if self._storage and starts_over:
            self._storage.start_over("is of steps that a wrong clock began before the start")
        self.was_restored = bool(
            self._storage and not starts_over and self._storage.restore(self.node)
        )
        board.take_up(self.node)
        board.storage_faults = self._storage_faults

        self._untold: deque[FinishedStep] = deque()
        self._state: bytes | None = None  # these two wait for the disk
        self._lines: list[bytes] = []
        self._has_closed_a_step, self._is_running = False, True
        self._writer = ThreadPoolExecutor(max_workers=1)  # an SD card can stall for a second
        self._writing: Future[None] | None = None
        self._is_disk_stuck = False
        self._news, self._told = asyncio.Event(), asyncio.Event()
        self._reasons_logged: set[str] = set()

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        try:
            async with background_tasks(self._store_and_tell_for_ever()):
                yield
        finally:
            self._is_running = False
            self._told.set()
            # A daemon that is merely stopped loses nothing.
            if self._has_closed_a_step or self._has_new_orders:
                self._state = self.node.snapshot()
                await self._store()
            self._writer.shutdown(wait=False)

    def launch(self) -> None:
        self._board.phase = "flying"
        self._keep(self.node.launch(), StepInput(0, None, None), late=False)

    def resume(self, step: int) -> None:
        step = self.node.resume(step)
        self._board.phase = "flying" if step <= self.node.mission.spec.steps else "finished"
        log.info("resumed", step=step)

    def receive(self, frame: bytes, source: SourceAddress) -> None:
        self.node.receive(frame, source)
        if self._has_new_orders:
            self._news.set()

    def take_order(self, frames: Sequence[bytes]) -> None:
        """Take an order straight from the operator. Raise Rejected at the first bad frame."""
        try:
            for frame in frames:
                self.node.take_order(frame)
        finally:
            self._news.set()

    def close_step(self, sensing: StepInput, is_late: Callable[[], bool] = lambda: False) -> None:
        report = self.node.update(sensing)
        self._keep(report, sensing, late=is_late())

    async def until_orders_are_told(self) -> None:
        """Wait until the orders taken so far are stored and shown, or the sortie is given up."""
        count = len(self.node.orders.held)
        while self._is_running and len(self._board.orders) < count:
            self._told.clear()
            await self._told.wait()

    async def until_all_is_told(self) -> None:
        while self._untold:
            self._told.clear()
            await self._told.wait()

    @property
    def first_untold_step(self) -> int:
        return self._untold[0].report.step if self._untold else self.node.step + 1

    def _keep(self, report: Report, sensing: StepInput, *, late: bool) -> None:
        if self._storage is None:
            self._tell_orders(self._new_orders())
            self._tell(FinishedStep(report, late))
            return
        if self._log:
            self._lines.append(self._log.entry_line(report, sensing, late=late))
        self._state, self._has_closed_a_step = self.node.checkpoint() or self._state, True
        self._untold.append(FinishedStep(report, late))
        self._news.set()

    async def _store_and_tell_for_ever(self) -> None:
        """The steps go on meanwhile. Those that close during a write share the next."""
        while await self._news.wait():
            self._news.clear()
            stored, orders = len(self._untold), self._new_orders()
            if orders:
                # On the ground, no step would come to store them before a change of battery.
                self._state = self.node.snapshot()
            await self._store()
            self._tell_orders(orders)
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
            self._writing = self._writer.submit(write)
            done, _ = await asyncio.wait(
                [asyncio.wrap_future(self._writing)], timeout=_DISK_SECONDS
            )
            if not done and not self._is_disk_stuck:
                log.error("storage failed", reason="the disk does not answer; inference goes on")
            self._is_disk_stuck = not done

    def _storage_faults(self) -> list[str]:
        faults = list(self._storage.faults.values()) if self._storage else []
        return [*faults, "the disk does not answer"] if self._is_disk_stuck else faults

    @property
    def _has_new_orders(self) -> bool:
        return len(self.node.orders.held) > len(self._board.orders)

    def _new_orders(self) -> OrdersView | None:
        return OrdersView.of(self.node) if self._has_new_orders else None

    def _tell_orders(self, view: OrdersView | None) -> None:
        if view is None:
            return
        shown = {entry.time_ns for entry in self._board.orders}
        for entry in (entry for entry in view.orders if entry.time_ns not in shown):
            log.info("order", action=entry.action.value, subject=entry.agent, step=entry.step)
        self._board.show_orders(view)

    def _tell(self, closed: FinishedStep) -> None:
        report = closed.report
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


def take_up_log(node: Node, key: SigningKey, directory: Path) -> FlightLog:
    """Return the writer that carries on this sortie's log. `Storage` reports a bad disk."""
    offset, continues = 0, None
    with suppress(OSError):
        offset = (directory / log_name(node)).stat().st_size
    with suppress(OSError):
        if (unsigned := directory / log_name(node, signed=False)).is_file():
            continues = checksum_of(unsigned)
    return FlightLog(node, key, offset, continues)
