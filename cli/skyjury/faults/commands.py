"""`skyjury faults`: running seeds, and telling what they found."""

import multiprocessing
import signal
import statistics
import time
from collections import Counter
from collections.abc import Generator
from contextlib import closing

from agentd.basics.errors import SkyjuryError
from agentd.runtime.terminal import echo
from skyjury.faults.coverage import PASSING, Feature, describe
from skyjury.faults.run import Result, run_seed

_PROGRESS_SEEDS = 500


def search(seeds: range, workers: int) -> bool:
    """Whether every seed held. It stops at the first that does not."""
    began, covered, convergence, steps = time.monotonic(), Counter[Feature](), [], 0
    next_seed = seeds.start
    try:
        with closing(_results(seeds, workers)) as results:
            for done, result in enumerate(results, 1):
                if result.violations:
                    _print_failure(result)
                    return False
                covered, steps, next_seed = (
                    covered + result.covered,
                    steps + result.step,
                    result.seed + 1,
                )
                if result.steps_to_converge is not None:
                    convergence.append(result.steps_to_converge)
                if done % _PROGRESS_SEEDS == 0:
                    echo(f"{done:,}/{len(seeds):,} seeds", err=True)
    except KeyboardInterrupt:
        raise SkyjuryError(
            f"interrupted with no violation so far; carry on with --first {next_seed}"
        ) from None
    seconds = time.monotonic() - began
    echo(f"No violation in seeds {seeds[0]} to {seeds[-1]}: {steps:,} steps in {seconds:,.1f} s.")
    if convergence:
        echo(
            f"{covered[PASSING]:,} of {len(seeds):,} teams pass check. All {len(convergence):,} "
            "of those whose hypotheses are not open converged, a median of "
            f"{statistics.median_low(convergence):,} steps after the faults stopped and at most "
            f"{max(convergence):,}."
        )
    echo("Covered:", *describe(covered))
    return True


def repeat(seed: int) -> bool:
    """Whether the seed held."""
    result = run_seed(seed)
    echo(f"Seed {seed}:", *describe(result.covered))
    if result.violations:
        _print_failure(result)
    else:
        echo(f"No violation in {result.step:,} steps.")
    return not result.violations


def _print_failure(result: Result) -> None:
    echo(f"Seed {result.seed} fails:")
    for invariant, (step, detail) in result.violations.items():
        echo(f"  {invariant}, at step {step}: {detail}")
    echo(f"Repeat it with: skyjury faults --seed {result.seed}")


def _results(seeds: range, workers: int) -> Generator[Result, None, None]:
    """In order, so that the failure found does not depend on the number of workers."""
    if workers == 1:
        yield from map(run_seed, seeds)
        return
    leave_ctrl_c_to_us = signal.signal, (signal.SIGINT, signal.SIG_IGN)
    context = multiprocessing.get_context("spawn")
    with context.Pool(min(workers, len(seeds)), *leave_ctrl_c_to_us) as pool:
        yield from pool.imap(run_seed, seeds)
