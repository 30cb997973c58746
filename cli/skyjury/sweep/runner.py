"""What `sweep` does, once its arguments have been parsed."""

import itertools
import logging
import multiprocessing
import os
import signal
import ssl
import threading
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent import futures
from concurrent.futures.process import BrokenProcessPool
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

from agentd.common.console import echo, in_units
from agentd.common.errors import InputError, SkyjuryError
from agentd.common.resources import free_memory, has_memory_for, memory_watchdog, require_memory
from agentd.mission.footprint import PROCESS_BYTES
from agentd.transport.link import Address
from radio_emulator.scenario_file import load_scenario
from skyjury.memory import footprint_of, require_for_simulation
from skyjury.options import find_scenario, require_extra
from skyjury.sweep.design import Design, Row, Trial, run_trial
from skyjury.sweep.directory import SweepDirectory
from skyjury.sweep.statistics import Findings
from skyjury.terminal.text import print_table, warn

# MERGED:
# Where trials run: in this process, on a pool of them, or on a Dask cluster.

_CONNECT_SECONDS = 10
_CLUSTER_BACKLOG = 2000
_SCHEMES = "", "tcp", "tls", "ws", "wss"


@dataclass(frozen=True)
class Workers:
    processes: int | None = None
    """By default, as many as there are cores."""
    scheduler: str | None = None

    def __post_init__(self) -> None:
        if self.scheduler is not None:
            if self.processes:
                raise InputError("--workers is for this machine, and --scheduler for a cluster")
            _check_address(self.scheduler)
            require_extra("dask", "distributed", "--scheduler")

    def within_memory(self, trial_bytes: float, trials: int) -> "Workers":
        """Return workers for this machine that fit in its memory, given that one trial does.

        The default number is lowered to what fits. A number that the user chose is refused.
        """
        wanted, each = min(self.processes or _cores(), trials), PROCESS_BYTES + trial_bytes
        if wanted == 1 or has_memory_for(wanted * each, for_children=True):
            return self
        most = max(1, int(free_memory(for_children=True).size_bytes // each))
        if self.processes:
            work, remedy = f"{wanted:,} workers", f"use --workers {most}"
            require_memory(wanted * each, work, remedy, for_children=True)
        warn(f"each worker takes about {in_units(each)} of memory, so this uses only {most:,}")
        return Workers(most)

    def run(self, design: Design, trials: Iterable[Trial]) -> Generator[Row, None, None]:
        """As they finish. Close the generator to stop the rest."""
        if self.scheduler is not None:
            yield from _on_cluster(self.scheduler, design, trials)
        elif (processes := self.processes or _cores()) > 1:
            yield from _on_pool(processes, design, trials)
        else:
            yield from (run_trial(design, trial) for trial in trials)


def _check_address(address: str) -> None:
    """Dask's client takes twenty seconds to give up on a bad one."""
    scheme, _, rest = address.rpartition("://")
    try:
        if scheme not in _SCHEMES:
            raise ValueError(f'a scheduler does not speak {scheme}; expected "tcp://host:port"')
        Address.parse(rest)
    except ValueError as error:
        raise InputError(f"--scheduler {address}: {error}") from None


def _on_pool(processes: int, design: Design, trials: Iterable[Trial]) -> Iterator[Row]:
    # Spawned, so that a worker holds neither the sweep's lock nor the progress bar's thread.
    context, strangers = multiprocessing.get_context("spawn"), multiprocessing.active_children()
    pool = futures.ProcessPoolExecutor(processes, context, initializer=_become_worker)
    try:
        yield from _as_completed(pool, 2 * processes, _run_watched, design, trials)
    except BrokenProcessPool:
        raise SkyjuryError(
            "a worker died, perhaps for want of memory; run again to resume, with fewer --workers"
        ) from None
    finally:
        # A trial may take hours, and the pool has no way to drop one that has begun.
        for worker in set(multiprocessing.active_children()) - set(strangers):
            worker.kill()
        pool.shutdown(cancel_futures=True)


def _on_cluster(address: str, design: Design, trials: Iterable[Trial]) -> Iterator[Row]:
    with _connect(address) as client:
        if not client.nthreads():
            echo(f"Waiting for a worker to join {address}", err=True)
        try:
            executor = client.get_executor(pure=False)
            yield from _as_completed(executor, _CLUSTER_BACKLOG, run_trial, design, trials)
        except SkyjuryError:
            raise
        except Exception as error:  # whatever a remote machine raised
            raise SkyjuryError(
                f"the cluster at {address} failed ({error!r}); check that it is up, with the same "
                "Skyjury on its scheduler and workers, and run again to resume"
            ) from None


def _connect(address: str) -> Any:
    from distributed import Client

    # It logs a traceback for each failure that it then raises, and we report those in a sentence.
    # Its event loop does the same for a result that was on its way when the scheduler died.
    for logger in "distributed.client", "tornado.application":
        logging.getLogger(logger).disabled = True
    # Made in two steps: a client that fails to start hangs at exit unless it is closed.
    client: Any = Client.__new__(Client)
    try:
        client.__init__(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (FileNotFoundError, PermissionError, ssl.SSLError) as error:
        raise InputError(f"--scheduler {address}: cannot load Dask's TLS files: {error}") from None
    except OSError:
        raise SkyjuryError(
            f"no Dask scheduler answered at {address} in {_CONNECT_SECONDS} s; start one with "
            "`dask scheduler`, or check the address"
        ) from None
    except (ValueError, TypeError, RuntimeError) as error:  # such as TLS with no certificate
        client.close()
        raise InputError(f"--scheduler {address}: {error}") from None
    return client


def _as_completed(
    executor: futures.Executor,
    backlog: int,
    run: Callable[[Design, Trial], Row],
    design: Design,
    trials: Iterable[Trial],
) -> Iterator[Row]:
    submitted = (executor.submit(run, design, trial) for trial in trials)
    pending: set[futures.Future[Row]] = set()
    while pending := pending | set(itertools.islice(submitted, backlog - len(pending))):
        done, pending = futures.wait(pending, return_when=futures.FIRST_COMPLETED)
        yield from (future.result() for future in done)


def _run_watched(design: Design, trial: Trial) -> Row:
    with memory_watchdog():
        return run_trial(design, trial)


def _become_worker() -> None:
    """Ctrl-C is the parent's to handle. If the parent is killed, there is nobody to work for."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_die_with_parent, daemon=True).start()


def _die_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


# MERGED:
# Running what a sweep still lacks, with a progress bar.

_PROGRESS_LINES = 10


def run_sweep(design: Design, directory: SweepDirectory, workers: Workers) -> list[Row]:
    """All its rows, with those of earlier attempts."""
    console, total = Console(stderr=True, highlight=False), design.seeds * len(design.settings)
    with directory.resume(design) as (rows, add):
        finished = {row.trial for row in rows}
        if finished:
            echo(f"Resuming: {len(finished):,} of {total:,} rows are done.", err=True)
        if len(finished) == total:
            return rows
        trials = (trial for trial in design.trials() if trial not in finished)
        try:
            with (
                _progress(console, len(finished), total) as show,
                closing(workers.run(design, trials)) as results,
            ):
                for row in results:
                    add(row)
                    show(len(rows))
        except KeyboardInterrupt:
            raise SkyjuryError(
                f"interrupted after {len(rows):,} of {total:,} rows; run it again to resume"
            ) from None
    return rows


@contextmanager
def _progress(console: Console, done: int, total: int) -> Iterator[Callable[[int], None]]:
    """A bar in a terminal, and elsewhere about ten lines."""

    def print_line(rows: int) -> None:
        if rows == total or rows % max(1, total // _PROGRESS_LINES) == 0:
            echo(f"{rows:,}/{total:,} rows", err=True)

    if not console.is_interactive:
        yield print_line
        return
    with Progress(BarColumn(), MofNCompleteColumn(), TimeRemainingColumn(), console=console) as bar:
        task = bar.add_task("", total=total, completed=done)
        yield lambda rows: bar.update(task, completed=rows)


# MERGED:
# What `sweep` does, once its arguments have been parsed.


def sweep(source: str, overrides: Sequence[str], out: Path, workers: Workers, **flags: Any) -> None:
    is_local = workers.scheduler is None
    design = Design.of(load_scenario(find_scenario(source), overrides), is_local=is_local, **flags)
    warnings, trial_bytes = [], 0.0
    for sample in (design.scenario_of(Trial(0, setting)) for setting in design.settings):
        if is_local:
            require_for_simulation(sample)
            trial_bytes = max(trial_bytes, footprint_of(sample).simulation_bytes())
        warnings += sample.warnings()
    for warning in dict.fromkeys(warnings):
        warn(warning)
    if is_local:
        workers = workers.within_memory(trial_bytes, design.seeds * len(design.settings))
    directory = SweepDirectory(out)
    rows = run_sweep(design, directory, workers)
    for table in Findings(design, rows).tables():
        print_table(table)
    echo(f"The rows are in {directory.results}.")
