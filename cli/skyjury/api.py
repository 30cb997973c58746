"""Simulating from Python. See docs/reference/python.md."""

import json
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from agentd.common.errors import InputError
from agentd.common.schema import Override
from agentd.inference.verdicts import VerdictTable
from radio_emulator.run.formats import Record, Summary
from radio_emulator.scenario import Scenario
from radio_emulator.scenario_file import build_scenario, load_scenario
from skyjury import simulator
from skyjury.memory import require_for_check, require_for_simulation
from skyjury.options import find_scenario
from skyjury.planning import check as conditions
from skyjury.planning.conditions import Finding

Floats = NDArray[np.float64]

Source = str | os.PathLike[str] | Mapping[str, Any] | Scenario

_MOST_BYTES = 2 * 2**30


def load(source: Source, changes: Mapping[str, object] | None = None) -> Scenario:
    """From a file, a bundled name, a file's contents as a dict, or another scenario.

    `changes` are as for `--set`: {"inference.rule": "average"}. Raises InputError.
    """
    if not isinstance(changes, Mapping | None):
        raise InputError(f'changes are a dict, as in {{"seed": 4}}, and not {changes!r}')
    overrides = [Override.of(key, _plain(value)) for key, value in (changes or {}).items()]
    if isinstance(source, Scenario):
        return build_scenario(source.to_document(), source.name, overrides)
    if isinstance(source, Mapping):
        return build_scenario({"name": "scenario", **_plain(source)}, "the scenario", overrides)
    return load_scenario(find_scenario(os.fspath(source)), overrides)


@dataclass(frozen=True, repr=False)
class Result:
    """Every array is steps × agents × …, from the first of `steps` and in the order of `agents`.

    Floats are NaN where a daemon was dead, or where open hypotheses have no belief to give.
    """

    scenario: Scenario
    summary: Summary
    steps: NDArray[np.int64]
    agents: NDArray[np.int64]
    """Their ids."""
    good: NDArray[np.bool_]
    """Which of them stay good to the end."""
    positions: NDArray[np.int64] | NDArray[np.float64]
    belief_in_truth: Floats
    local_belief_in_truth: Floats
    suspicion: Floats
    """× subjects: the belief that each agent is compromised, or each named hypothesis true.

    Under open hypotheses it is 1 less the evidence, and no probability.
    """
    verdicts: NDArray[np.int8]
    """× subjects: 1 for accused or confirmed, −1 for cleared or ruled out, 0 for undecided."""
    log_local: Floats | None
    log_actual: Floats | None
    log_evidence: Floats | None
    """× tests × hypotheses, with `full`. The last is the witness rule's."""

    def __repr__(self) -> str:
        summary = self.summary
        return (
            f"<Result of {self.scenario.name}: settled_step={summary.settled_step}, "
            f"verdict_step={summary.verdict_step}, false_verdicts={summary.false_verdicts}>"
        )


def simulate(scenario: Source, *, full: bool = False, every: int = 1) -> Result:
    """Fly it on virtual time. The arrays keep each step that `every` divides, and the last."""
    if not (isinstance(every, Integral) and every >= 1):
        raise InputError(f"every = {every!r}, but it must be a whole number from 1")
    scenario = _ready(scenario)
    steps = scenario.spec.steps
    arrays = _Arrays(scenario, np.unique([*range(0, steps, every), steps]), full)
    simulation = simulator.Simulation(scenario, arrays.add, full=full, with_suspicion=True)
    summary = simulation.to_the_end()
    return Result(
        scenario=scenario,
        summary=summary,
        steps=arrays.steps,
        agents=np.array(scenario.mission.ids),
        good=np.isin(scenario.mission.ids, scenario.good_agents),
        positions=np.array([simulation.world.positions(step) for step in arrays.steps.tolist()]),
        verdicts=arrays.verdicts,
        belief_in_truth=arrays.floats["belief_in_truth"],
        local_belief_in_truth=arrays.floats["local_belief_in_truth"],
        suspicion=arrays.floats["suspicion"],
        log_local=arrays.floats.get("log_local"),
        log_actual=arrays.floats.get("log_actual"),
        log_evidence=arrays.floats.get("log_evidence"),
    )


def check(scenario: Source) -> Finding:
    """Whether every good agent converges, whichever f are compromised."""
    require_for_check(scenario := _ready(scenario))
    return conditions.check(scenario)


def _ready(source: Source) -> Scenario:
    if not isinstance(source, Scenario):
        return load(source)
    source.check_plugins()
    return source


class _Arrays:
    def __init__(self, scenario: Scenario, steps: NDArray[np.int64], full: bool) -> None:
        mission, self.steps = scenario.mission, steps
        self._index, size = mission.index, (len(steps), len(mission.ids))
        self._table = VerdictTable(mission.ids, mission.subjects, mission.hypotheses.labels)
        shapes: dict[str, tuple[int, ...]] = {"belief_in_truth": (), "local_belief_in_truth": ()}
        shapes["suspicion"] = (len(mission.subjects),)
        logs = ["log_local", "log_actual"] + ["log_evidence"] * (
            scenario.spec.inference.algorithm == "witness"
        )
        shapes |= dict.fromkeys(logs if full else (), mission.hypotheses.shape)
        if (needed := sum(8 * math.prod(size + shape) for shape in shapes.values())) > _MOST_BYTES:
            raise InputError(
                f"the arrays would take {needed / 2**30:,.1f} GB, past the limit of 2; keep fewer "
                "steps, as with every=100"
            )
        require_for_simulation(scenario, full=full, more_bytes=needed)
        self.floats = {name: np.full(size + shape, np.nan) for name, shape in shapes.items()}
        self.verdicts = np.zeros(size + shapes["suspicion"], dtype=np.int8)

    def add(self, records: list[Record]) -> None:
        """A verdict stands from the next step that is kept, until it changes."""
        row = int(self.steps.searchsorted(records[0].step))
        for record in records:
            agent = self._index[record.agent]
            if record.verdicts:
                self._table.apply(record.agent, record.verdicts)
            for name, array in self.floats.items() if self.steps[row] == record.step else ():
                values: ArrayLike = np.array(getattr(record, name), dtype=np.float64)
                array[row, agent] = np.reshape(values, array.shape[2:])
        if any(record.verdicts for record in records):
            self.verdicts[row:] = self._table.signs()


def _plain(value: object) -> Any:
    """As TOML would give it: lists for tuples and arrays, and Python's numbers for numpy's."""

    def from_numpy(item: object) -> object:
        if isinstance(item, np.ndarray | np.generic):
            return item.tolist()
        if isinstance(item, Mapping):
            return dict(item)
        raise InputError(f"a scenario cannot hold {item!r}; use numbers, text, lists and dicts")

    return json.loads(json.dumps(value, default=from_numpy))
