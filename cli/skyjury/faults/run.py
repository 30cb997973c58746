"""`skyjury faults` simulates each seed's case, and checks the invariants after every step.

A run lasts until the team has converged or, if it need not, until a little after the faults stop.
"""

import statistics
import time
import traceback
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from typing import cast

from agentd.common.console import echo
from agentd.common.errors import SkyjuryError
from radio_emulator.run.formats import Record
from skyjury.faults.accusations import AccusationChecker, ConvictionChecker
from skyjury.faults.cases import FaultCase, Kind, draw_case
from skyjury.faults.coverage import PASSES, FeatureCounts, count_coverage, format_coverage
from skyjury.faults.injectors import FaultyWorld, StateCorruptor, TappedMedium
from skyjury.faults.invariants import (
    ConvergenceChecker,
    Invariant,
    OrderChecker,
    RelayChecker,
    SafetyChecker,
    Violation,
    period_of,
)
from skyjury.planning.conditions import condition_of
from skyjury.simulator import Simulation
from skyjury.workers import WorkerDied, Workers

_FINAL_STEPS = 4  # A team that need not converge runs this much longer, to use what it restored.
_SEEDS_PER_PROGRESS_LINE = 500


@dataclass
class SeedResult:
    """What the run of one seed found."""

    seed: int
    step: int = 0
    """The last step that was begun."""
    violations: dict[Invariant, tuple[int, str]] = field(default_factory=dict)
    """The step and the detail of each invariant's first violation, earliest first."""
    steps_to_converge: int | None = None
    """The steps from the fault-free step, or None if the team need not converge."""
    covered: FeatureCounts = field(default_factory=Counter)

    def add(self, violations: Iterable[Violation]) -> None:
        for invariant, detail in violations:
            self.violations.setdefault(invariant, (self.step, detail))


def search(seeds: range, workers: int) -> bool:
    """Run the seeds up to the first that has a violation, and return whether none had one."""
    began = time.monotonic()
    covered = FeatureCounts()
    steps_to_converge = []
    steps = done = 0
    try:
        # The results come in order, so the first failure does not depend on the number of workers.
        with closing(Workers(min(workers, len(seeds))).map_in_order(run_seed, seeds)) as results:
            for result in results:
                if result.violations:
                    _print_failure(result)
                    return False
                covered += result.covered
                steps += result.step
                done += 1
                if result.steps_to_converge is not None:
                    steps_to_converge.append(result.steps_to_converge)
                if done % _SEEDS_PER_PROGRESS_LINE == 0:
                    echo(f"{done:,}/{len(seeds):,} seeds", err=True)
    except WorkerDied as error:
        raise SkyjuryError(
            f"{error}; carry on with --first {seeds.start + done} and fewer --workers"
        ) from None
    except KeyboardInterrupt:
        raise SkyjuryError(
            f"interrupted with no violation so far; carry on with --first {seeds.start + done}"
        ) from None
    seconds = time.monotonic() - began
    echo(f"No violation in seeds {seeds[0]} to {seeds[-1]}: {steps:,} steps in {seconds:,.1f} s.")
    if steps_to_converge:
        echo(
            f"{covered[PASSES]:,} of {len(seeds):,} teams pass check. All "
            f"{len(steps_to_converge):,} of those that must converge did, a "
            f"median of {statistics.median_low(steps_to_converge):,} steps after the faults "
            f"stopped and at most {max(steps_to_converge):,}."
        )
    echo("Covered:", *format_coverage(covered))
    return True


def repeat(seed: int) -> bool:
    """Run one seed, print what it drew, and return whether it had no violation."""
    result = run_seed(seed)
    echo(f"Seed {seed}:", *format_coverage(result.covered))
    if result.violations:
        _print_failure(result)
    else:
        echo(f"No violation in {result.step:,} steps.")
    return not result.violations


def run_seed(seed: int) -> SeedResult:
    result = SeedResult(seed)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", RuntimeWarning)  # numpy warns of a NaN or an overflow.
            _CaseRunner(draw_case(seed), result).run()
    except Exception:  # Any exception is a violation, and its traceback is the detail.
        result.add([Violation(Invariant.NO_EXCEPTION, traceback.format_exc().strip())])
    return result


class _CaseRunner:
    """The runner fills in its case's result as it goes, so that an exception loses nothing."""

    def __init__(self, case: FaultCase, result: SeedResult) -> None:
        scenario = self._scenario = case.scenario
        self._case = case
        self._result = result
        self._records: list[Record] = []  # It holds one step at a time.
        self._simulation = Simulation(
            scenario,
            self._records.extend,
            full=True,
            make_world=partial(FaultyWorld, case.sensor_faults),
            make_medium=partial(TappedMedium, scenario),
        )
        self._medium = cast(TappedMedium, self._simulation.medium)
        self._corruptor = StateCorruptor(self._simulation, scenario.truth.seed)
        self._safety = SafetyChecker(scenario)
        self._orders = OrderChecker(scenario, self._simulation, case.fault_free_step)
        self._convictions = ConvictionChecker(case)
        self._accusations = None if case.kind == Kind.ROUTES else AccusationChecker(case)

        # The algorithm is held to what its condition promises, once all orders are delivered.
        relays_evidence = condition_of(scenario).relays_evidence
        self._sends_each_step = scenario.spec.radio.modem is None
        self._relay = RelayChecker(scenario) if relays_evidence else None
        self._max_hops = len(scenario.mission.ids) if relays_evidence else 1
        has_truth = case.kind == Kind.ROUTES and scenario.mission.hypotheses.has_belief_in_truth
        self._must_converge = case.passes_check and has_truth
        self._convergence: ConvergenceChecker | None = None

    def run(self) -> None:
        result = self._result
        result.add(self._check_step(0))
        while not self._is_over(result.step):
            result.step += 1
            result.add(self._inject_faults(result.step))
            self._orders.begin_step()
            self._simulation.exchange_and_update(result.step)
            result.add(self._check_step(result.step))
        if self._convergence and not result.violations:
            result.steps_to_converge = self._convergence.right_since - self._case.fault_free_step
        result.covered = count_coverage(self._case, self._simulation)

    def _is_over(self, step: int) -> bool:
        if self._result.violations:  # The faults run their course, to show what else goes wrong.
            return step >= self._case.fault_free_step
        if self._convergence:
            return self._convergence.has_converged(step)
        delivered_step = self._orders.delivered_step
        if delivered_step is None or step < delivered_step:
            return False
        if self._accusations:
            # A flight goes on to its end, since a good vehicle may yet turn for home or land.
            is_done = self._accusations.has_settled and self._case.kind != Kind.FLIGHTS
            return is_done or step == self._scenario.spec.steps
        relay_steps = period_of(self._scenario.mission) if self._relay else 0
        return step == delivered_step + relay_steps + _FINAL_STEPS

    def _inject_faults(self, step: int) -> Iterator[Violation]:
        """Apply this step's crashes and restarts, and yield the violations in what is restored."""
        if step == self._case.fault_free_step:
            self._medium.stop_faults()
        restarts = {agent: how for (at, agent), how in self._case.damage.items() if at == step}
        for agent, damage in restarts.items():
            self._corruptor.corrupt(agent, damage)
        self._simulation.apply_outages(step)
        for agent, damage in restarts.items():
            yield from self._corruptor.check_restart(agent, damage)

    def _check_step(self, step: int) -> Iterator[Violation]:
        records, nodes = self._records, self._simulation.nodes
        # Every invariant would hold trivially if no records came.
        assert [(r.step, r.agent) for r in records] == [(step, agent) for agent in sorted(nodes)]
        self._corruptor.remember(records)
        for belief in self._orders.reinstated_beliefs():
            self._safety.note_local_belief(belief)
        yield from self._safety.check(records)
        yield from self._medium.check(records)
        yield from self._convictions.check(step, nodes)
        yield from self._orders.check(step, records)
        delivered_step = self._orders.delivered_step
        is_calm = delivered_step is not None and step >= delivered_step
        if self._accusations:
            yield from self._accusations.check(step, nodes, is_calm=is_calm)
        if is_calm and self._sends_each_step:
            yield from self._convictions.check_sharing(nodes)
            if self._relay:
                yield from self._relay.check(records)
        if self._must_converge and step == delivered_step:
            self._convergence = ConvergenceChecker(self._scenario, step, self._max_hops)
        if self._convergence:
            yield from self._convergence.check(step, nodes, records, self._safety.floor.min())
        records.clear()


def _print_failure(result: SeedResult) -> None:
    echo(f"Seed {result.seed} fails:")
    for invariant, (step, detail) in result.violations.items():
        echo(f"  {invariant}, at step {step}: {detail}")
    echo(f"Repeat it with: skyjury faults --seed {result.seed}")
