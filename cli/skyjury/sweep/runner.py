"""Running what a sweep still lacks, with a progress bar."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

from agentd.basics.errors import SkyjuryError
from agentd.runtime.terminal import echo
from skyjury.sweep.design import Design
from skyjury.sweep.directory import SweepDirectory
from skyjury.sweep.row import Row
from skyjury.sweep.workers import Workers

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
