"""A trace, reduced to what its figures need, in memory that does not grow with its length."""

import itertools
from collections.abc import Iterator
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from agentd.errors import InputError
from agentd.inference.verdicts import Verdict
from radio_emulator.recording.directory import RunDirectory
from radio_emulator.recording.formats import Record
from radio_emulator.recording.score import Score
from radio_emulator.recording.trace import TraceReader
from radio_emulator.recording.yardsticks import Yardsticks
from radio_emulator.scenario import Scenario
from radio_emulator.scenario_file import load_scenario
from skyjury.sampling import sample_steps
from skyjury.simulator import simulate

_POINTS = 1200
_SHORTEST_HORIZON = 30


class Standing(NamedTuple):
    """One good agent at one step. The lists have an entry for each subject."""

    actual: float
    local: float
    case_one_updates: int
    suspicion: list[float]
    verdicts: list[Verdict]


class Moment(NamedTuple):
    step: int
    pooled: float
    agents: dict[int, Standing]


class History:
    def __init__(self, scenario: Scenario) -> None:
        self.scenario, self.score = scenario, Score(scenario)
        self.yardsticks = Yardsticks(scenario)
        self.moments: list[Moment] = []
        """The sampled steps, and always the latest."""
        self._sampled = sample_steps(scenario.steps, _POINTS)

    @classmethod
    def simulated(cls, scenario: Scenario) -> "History":
        history = cls(scenario)
        simulate(scenario, history.add)
        return history

    @classmethod
    def recorded(cls, run: RunDirectory) -> "History":
        history = cls(load_scenario(run.scenario))
        for _, records in itertools.groupby(_records(run, history.scenario), attrgetter("step")):
            history.add(list(records))
        if not history.moments:
            raise InputError(f"{run.path} has no step recorded yet, so there is nothing to draw")
        return history

    def add(self, records: list[Record]) -> None:
        """Take a whole step. An agent that has no record in it stands as it last did."""
        step, agents = records[0].step, dict(self.moments[-1].agents) if self.moments else {}
        self.score.add(step, records)
        self.yardsticks.add(records)
        for record in records:
            if record.agent in self.scenario.good_agents:
                agents[record.agent] = self._standing(record, agents.get(record.agent))
        if self.moments and self.moments[-1].step not in self._sampled:
            self.moments.pop()
        self.moments.append(Moment(step, self.yardsticks.pooled_belief, agents))

    @property
    def agents(self) -> list[int]:
        """The good agents that took off."""
        return list(self.moments[0].agents)

    @property
    def steps(self) -> list[int]:
        return [moment.step for moment in self.moments]

    @property
    def horizon(self) -> int:
        """As far as is worth drawing: a team that has settled stays flat."""
        last, settled = max(1, self.moments[-1].step), self.score.settled_step
        return last if settled is None else min(last, max(_SHORTEST_HORIZON, 3 * settled // 2))

    def series(self, field: str) -> NDArray[np.float64]:
        """A field of `Standing`, as steps × agents."""
        agents = self.agents
        return np.array([[getattr(m.agents[a], field) for a in agents] for m in self.moments])

    def snapshots(self, count: int) -> list[Moment]:
        """Evenly spread from the start to where the team settles, or to the end."""
        end = self.score.settled_step or self.moments[-1].step
        places = np.searchsorted(self.steps, np.linspace(0, end, count).round())
        return [self.moments[place] for place in dict.fromkeys(places.tolist())]

    def _standing(self, record: Record, before: Standing | None) -> Standing:
        ids = self.scenario.mission.ids
        held = before.verdicts if before else [Verdict.UNDECIDED] * len(ids)
        return Standing(
            record.belief_in_truth,
            record.local_belief_in_truth,
            record.case_one + (before.case_one_updates if before else 0),
            record.suspicion,
            [record.verdicts.get(subject, old) for subject, old in zip(ids, held, strict=True)],
        )


def _records(run: RunDirectory, scenario: Scenario) -> Iterator[Record]:
    summary, ids, count = run.read_summary(), set(scenario.mission.ids), 0
    for record in TraceReader(run.trace).read():
        named = {record.agent, *(record.observation or ())}
        if not named <= ids or len(record.suspicion) != len(ids):
            raise InputError(f"{run.trace} is not of the team in {run.scenario}")
        count += 1
        yield record
    if summary:
        run.check_whole(summary, count)
