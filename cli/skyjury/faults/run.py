"""One seed: its ordeal, flown by the simulator and judged after every step."""

import traceback
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from radio_emulator.recording.formats import Record
from skyjury.faults.air import TappedMedium
from skyjury.faults.convergence import Convergence, period_of
from skyjury.faults.coverage import Feature, drawn, happened
from skyjury.faults.disks import Disks
from skyjury.faults.draw import Ordeal, draw_ordeal
from skyjury.faults.flights import judge_flights
from skyjury.faults.orders import OrderChecks
from skyjury.faults.relay import Relay
from skyjury.faults.safety import Safety
from skyjury.faults.violation import Invariant, Violation
from skyjury.simulator import Simulation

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
            _Run(draw_ordeal(seed), result).to_the_end()
    except Exception:  # whatever it is, it is a finding, and its traceback is the evidence
        result.add([Violation(Invariant.NO_EXCEPTION, traceback.format_exc().strip())])
    return result


class _Run:
    def __init__(self, ordeal: Ordeal, result: Result) -> None:
        self._ordeal, self._result, scenario = ordeal, result, ordeal.scenario
        self._records: list[Record] = []  # of the step that is being judged
        self._simulation = Simulation(scenario, self._records.extend, full=True)
        self._simulation.medium = self._air = TappedMedium(scenario, self._simulation.world)
        self._disks = Disks(self._simulation, scenario.seed)
        self._safety = Safety(scenario)
        self._orders = OrderChecks(scenario, self._simulation, ordeal.calm_step)
        self._convergence: Convergence | None = None  # It begins once the orders have settled.
        self._must_converge = ordeal.passes_check and scenario.inference.hypotheses != "open"
        self._relay = Relay(scenario) if scenario.inference.algorithm == "witness" else None

    def to_the_end(self) -> None:
        ordeal, result = self._ordeal, self._result
        result.add(self._judge(0))
        while not self._is_over(result.step):
            result.step += 1
            result.add(self._open(result.step))
            self._simulation.fly(result.step)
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
        if self._ordeal.scenario.has_flights:
            return step == self._ordeal.scenario.steps
        lap = period_of(self._ordeal.scenario) if self._relay else 0
        return step == (self._orders.settled_step or 0) + lap + _STEPS_AFTER_CALM

    def _open(self, step: int) -> Iterator[Violation]:
        if step == self._ordeal.calm_step:
            self._air.calm()
        starts = {agent: how for (at, agent), how in self._ordeal.damage.items() if at == step}
        for agent, damage in starts.items():
            self._disks.spoil(agent, damage)
        self._simulation.kill_and_start(step)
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
        if self._ordeal.scenario.has_flights:
            yield from judge_flights(self._ordeal.scenario, step, nodes)
        yield from self._orders.judge(step, records)
        if step == self._orders.settled_step:
            self._convergence = Convergence(self._ordeal.scenario, step)
        if self._convergence and self._relay:
            yield from self._relay.judge(records)
        if self._convergence and self._must_converge:
            yield from self._convergence.judge(step, nodes, records, self._safety.floor.min())
        records.clear()
