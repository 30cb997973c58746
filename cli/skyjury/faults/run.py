"""`skyjury faults`: running seeds, and telling what they found."""

import statistics
import time
import traceback
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from typing import cast

from agentd.common.console import echo
from agentd.common.errors import SkyjuryError
from agentd.protocol.frames import count_fragments
from radio_emulator.events import OrderEvent
from radio_emulator.run.formats import Record, Summary
from skyjury.faults.cases import FaultCase, draw_case
from skyjury.faults.flights import judge_flights
from skyjury.faults.invariants import (
    Convergence,
    Invariant,
    Relay,
    Safety,
    StateCorruptor,
    TappedMedium,
    Violation,
    period_of,
)
from skyjury.faults.orders import OrderChecks
from skyjury.simulator import Simulation
from skyjury.workers import Workers

# MERGED:
# What seeds have exercised, so that a run with no violation says how much it means.

Feature = tuple[str, str]
"""A heading, and what is counted under it."""

PASSING = "check", "pass"
RELIANT = "check", "pass with a good agent that needs its peers"


def drawn(ordeal: FaultCase) -> Counter[Feature]:
    scenario, mission = ordeal.scenario, ordeal.scenario.mission
    inference, good = scenario.spec.inference, [mission.index[i] for i in scenario.good_agents]
    features = Counter(
        [
            PASSING if ordeal.passes_check else ("check", "fail"),
            ("agents", str(len(mission.ids))),
            ("f", str(inference.f)),
            ("method", f"{inference.algorithm} {inference.rule}"),
            ("hypotheses", inference.hypotheses),
            ("accept", inference.accept),
            ("links", "by schedule" if mission.schedule else "by range"),
            ("encoding", inference.encoding),
            ("messages", "in fragments" if _fragments(ordeal) else "whole"),
            *(("traitors", adversary.attack) for adversary in scenario.truth.adversaries),
            *(
                ("orders", event.action)
                for event in scenario.truth.events
                if isinstance(event, OrderEvent)
            ),
            *(
                ("orders", "handed to one")
                for event in scenario.truth.events
                if isinstance(event, OrderEvent) and event.via is not None
            ),
            *(("state at a start", damage.value) for damage in ordeal.damage.values()),
        ]
    )
    features[RELIANT] = int(ordeal.passes_check and not mission.source_sets[good].all())
    if scenario.spec.has_flights:
        features["flights", "with a sensor" if scenario.spec.sensor else "with radios alone"] = 1
    features["traitors", "beyond f"] = max(0, len(scenario.truth.adversaries) - inference.f)
    features["traitors", "turning late"] = sum(a.from_step > 0 for a in scenario.truth.adversaries)
    for kill_step, agent, start_step in scenario.outages:
        if kill_step < ordeal.calm_step:
            features["crashes", "good" if agent in scenario.good_agents else "traitor"] += 1
            features["crashes", "restarted at once"] += kill_step == start_step
    return features


def happened(summary: Summary) -> Counter[Feature]:
    radio, features = summary.radio, Counter[Feature]()
    features["frames", "delivered"] = radio.delivered or 0
    features["frames", "lost"] = radio.dropped["loss"] if radio.dropped else 0
    features["frames", "duplicated"] = radio.duplicated or 0
    features["frames", "corrupted"] = radio.corrupted or 0
    for agent in summary.agents:
        features["updates", "in case one"] += agent.case_one_updates
        features.update({("rejected", reason): n for reason, n in agent.rejected.items()})
    return features


def describe(features: Counter[Feature]) -> list[str]:
    """A line for each heading."""
    counts: dict[str, list[str]] = defaultdict(list)
    for (heading, name), count in sorted(features.items()):
        counts[heading].append(f"{name}: {count:,}")
    width = max(map(len, counts), default=0)
    return [f"  {heading:<{width}}  {'; '.join(parts)}" for heading, parts in counts.items()]


def _fragments(ordeal: FaultCase) -> int:
    """In a message of the first step."""
    scenario, mission = ordeal.scenario, ordeal.scenario.mission
    frame_bytes = scenario.spec.radio.largest_frame_bytes
    return count_fragments(mission.payload_bytes, max(mission.ids), 0, frame_bytes)


# MERGED:
# One seed: its ordeal, flown by the simulator and judged after every step.

_STEPS_AFTER_CALM = 4  # for a team that need not converge: enough to use what it restored


@dataclass
class Result:
    seed: int
    step: int = 0
    """The last that was begun."""
    violations: dict[Invariant, tuple[int, str]] = field(default_factory=dict)
    """The step and the detail of the first of each, earliest first."""
    steps_to_converge: int | None = None
    """From the calm. None if the team fails `check`, or its hypotheses are open."""
    covered: Counter[Feature] = field(default_factory=Counter)

    def add(self, violations: Iterable[Violation]) -> None:
        for invariant, detail in violations:
            self.violations.setdefault(invariant, (self.step, detail))


def run_seed(seed: int) -> Result:
    result = Result(seed)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", RuntimeWarning)  # how numpy tells of a NaN or overflow
            _Run(draw_case(seed), result).to_the_end()
    except Exception:  # whatever it is, it is a finding, and its traceback is the evidence
        result.add([Violation(Invariant.NO_EXCEPTION, traceback.format_exc().strip())])
    return result


class _Run:
    def __init__(self, ordeal: FaultCase, result: Result) -> None:
        self._ordeal, self._result, scenario = ordeal, result, ordeal.scenario
        self._records: list[Record] = []  # of the step that is being judged
        self._simulation = Simulation(
            scenario, self._records.extend, full=True, make_medium=partial(TappedMedium, scenario)
        )
        self._air = cast(TappedMedium, self._simulation.medium)
        self._disks = StateCorruptor(self._simulation, scenario.truth.seed)
        self._safety = Safety(scenario)
        self._orders = OrderChecks(scenario, self._simulation, ordeal.calm_step)
        self._convergence: Convergence | None = None  # It begins once the orders have settled.
        self._must_converge = ordeal.passes_check and scenario.spec.inference.hypotheses != "open"
        self._relay = Relay(scenario) if scenario.spec.inference.algorithm == "witness" else None

    def to_the_end(self) -> None:
        ordeal, result = self._ordeal, self._result
        result.add(self._judge(0))
        while not self._is_over(result.step):
            result.step += 1
            result.add(self._open(result.step))
            self._simulation.exchange_and_update(result.step)
            result.add(self._judge(result.step))
        if self._must_converge and self._convergence and not result.violations:
            result.steps_to_converge = self._convergence.right_step - ordeal.calm_step
        result.covered = drawn(ordeal) + happened(self._simulation.finish())

    def _is_over(self, step: int) -> bool:
        if self._result.violations:  # the faults run their course, to show what it leads to
            return step >= self._ordeal.calm_step
        if self._convergence is None:
            return False
        if self._must_converge:
            return self._convergence.has_held(step)
        if self._ordeal.scenario.spec.has_flights:
            return step == self._ordeal.scenario.spec.steps
        lap = period_of(self._ordeal.scenario.mission) if self._relay else 0
        return step == (self._orders.settled_step or 0) + lap + _STEPS_AFTER_CALM

    def _open(self, step: int) -> Iterator[Violation]:
        if step == self._ordeal.calm_step:
            self._air.calm()
        starts = {agent: how for (at, agent), how in self._ordeal.damage.items() if at == step}
        for agent, damage in starts.items():
            self._disks.spoil(agent, damage)
        self._simulation.apply_outages(step)
        for agent, damage in starts.items():
            yield from self._disks.judge_start(agent, damage)
        self._orders.open_step()

    def _judge(self, step: int) -> Iterator[Violation]:
        records, nodes = self._records, self._simulation.nodes
        # An invariant holds trivially of records that never come.
        assert [(r.step, r.agent) for r in records] == [(step, agent) for agent in sorted(nodes)]
        self._disks.note(records)
        for belief in self._orders.local_beliefs_after_fresh_starts():
            self._safety.note_local_belief(belief)
        yield from self._safety.judge(records)
        yield from self._air.judge(records)
        if self._ordeal.scenario.spec.has_flights:
            yield from judge_flights(self._ordeal.scenario, step, nodes)
        yield from self._orders.judge(step, records)
        if step == self._orders.settled_step:
            self._convergence = Convergence(self._ordeal.scenario, step)
        if self._convergence and self._relay:
            yield from self._relay.judge(records)
        if self._convergence and self._must_converge:
            yield from self._convergence.judge(step, nodes, records, self._safety.floor.min())
        records.clear()


# MERGED:
# `skyjury faults`: running seeds, and telling what they found.

_PROGRESS_SEEDS = 500


def search(seeds: range, workers: int) -> bool:
    """Whether every seed held. It stops at the first that does not."""
    began, covered, convergence, steps = time.monotonic(), Counter[Feature](), [], 0
    next_seed = seeds.start
    try:
        # In order, the first failure does not depend on the number of workers.
        with closing(Workers(min(workers, len(seeds))).map_in_order(run_seed, seeds)) as results:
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
