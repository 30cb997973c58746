"""A trace, reduced to what its figures need, in memory that does not grow with its length."""

import bisect
import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from agentd.agent.report import Grounds
from agentd.common.documents import load
from agentd.common.errors import InputError
from agentd.common.geometry import Cell
from agentd.inference.verdicts import Verdict, VerdictTable
from agentd.mission.model import Mission
from agentd.mission.spec import MissionSpec
from radio_emulator.run.directory import RunDirectory
from radio_emulator.run.formats import Record, Summary
from radio_emulator.run.score import ReferenceBeliefs, RunSetup, Score
from radio_emulator.run.trace import StepFilter, TraceReader, by_step, sample_steps
from radio_emulator.scenario import Scenario
from radio_emulator.scenario_file import load_scenario
from skyjury.simulator import simulate
from skyjury.terminal.text import is_large

_POINTS, _LARGE_TEAM_POINTS = 1200, 300  # each holds every good agent
_SHORTEST_HORIZON = 30
_MOST_TILES = 100  # along a side of the grid


class AgentSample(NamedTuple):
    """One good agent at one step. In a small team, the lists have an entry for each subject."""

    actual: float | None
    local: float | None
    case_one_updates: int
    suspicion: list[float]
    verdicts: list[Verdict]
    upheld: int = 0
    dismissed: int = 0
    """How many subjects stand so."""


class StepSample(NamedTuple):
    step: int
    pooled: float
    agents: dict[int, AgentSample]
    """Those that have a record of this step."""


class VerdictChange(NamedTuple):
    """The latest change in one agent's verdict on one subject."""

    verdict: Verdict
    step: int
    grounds: Grounds | None


class Outcome(NamedTuple):
    settled_step: int | None
    verdict_step: int | None
    false_verdicts: int


class History:
    """With no truth, `score` and `yardsticks` take nothing in, and every agent counts as good."""

    def __init__(self, setup: RunSetup, every: int = 1) -> None:
        self.setup, self.score = setup, Score(setup)
        self.sieve = sieve = StepFilter(every, setup.spec.steps)
        self.yardsticks = ReferenceBeliefs(setup, has_every_reading=not sieve.thins)
        self.has_truth = setup.has_truth
        self.has_beliefs = self.has_truth and setup.spec.inference.hypotheses != "open"
        """In the truth."""
        self.is_large = is_large(setup.mission)
        self.summary: Summary | None = None
        self.moments: list[StepSample] = []
        """The sampled steps, and always the latest."""
        self.turns: list[StepSample] = []
        """Of a small team's thinned run, the first steps between those. Only verdicts are fresh."""
        self.rulings: dict[tuple[int, int], VerdictChange] = {}
        """By good agent and subject. In a large team, only those that accuse or confirm."""
        self._wording = setup.mission.hypotheses.labels
        self._verdicts = VerdictTable(setup.good_agents, setup.mission.subjects, self._wording)
        self.tile = math.ceil(max(setup.spec.grid_size) / _MOST_TILES)
        self.visits: dict[int, Counter[Cell]] = defaultdict(Counter)
        """The steps that each vehicle spent in each square of side `tile`, by its first cell."""
        self._latest: dict[int, AgentSample] = {}
        points = _LARGE_TEAM_POINTS if self.is_large else _POINTS
        self._sampled = sorted(
            min(n * every, setup.spec.steps) for n in sample_steps(sieve.whole_steps - 1, points)
        )

    @classmethod
    def simulated(cls, scenario: Scenario) -> "History":
        history = cls(RunSetup.of_scenario(scenario))
        history.summary = simulate(scenario, history.add)
        return history

    @classmethod
    def recorded(cls, run: RunDirectory) -> "History":
        history = cls(_setup_of(run), run.check().every)
        history.summary = run.read_summary()
        for records in by_step(_records(run, history)):
            history.add(records)
        if not history.moments:
            raise InputError(f"{run.path} has no step recorded yet, so there is nothing to draw")
        return history

    def add(self, records: list[Record]) -> None:
        """Take a whole step. In the score, an agent with no record in it stands as it last did."""
        step = records[0].step
        if self.has_truth:
            self.score.add(step, records)
            self.yardsticks.add(records)
        good = (record for record in records if record.agent in self.score.beliefs)
        agents = {record.agent: self._standing(record) for record in good}
        self._latest |= agents
        if self.sieve.is_whole(step):
            self._make_way_for(step)
            self.moments.append(StepSample(step, self.yardsticks.pooled_belief, agents))
            for record in records:
                self._visit(record)
        elif not self.is_large and len(self.turns) < _POINTS and self.moments:
            flying = {*self.moments[-1].agents, *agents}
            self.turns.append(StepSample(step, math.nan, {a: self._latest[a] for a in flying}))

    @property
    def outcome(self) -> Outcome:
        """A thinned trace tells it only roughly, and the summary exactly."""
        if self.sieve.thins and (summary := self.summary):
            return Outcome(summary.settled_step, summary.verdict_step, summary.false_verdicts or 0)
        score = self.score
        return Outcome(score.settled_step, score.verdict_step, len(score.false_verdicts))

    @property
    def agents(self) -> list[int]:
        """The good agents that have any record."""
        return sorted(self._latest)

    @property
    def kind(self) -> str:
        """What a caption may call one of `agents`."""
        return "good agent" if self.has_truth else "agent"

    @property
    def steps(self) -> list[int]:
        return [moment.step for moment in self.moments]

    @property
    def horizon(self) -> int:
        """As far as is worth drawing: a team that has settled stays flat."""
        last, settled = max(1, self.moments[-1].step), self._settled_step()
        shortest = max(_SHORTEST_HORIZON, 2 * self.sieve.every)
        return last if settled is None else min(last, max(shortest, 3 * settled // 2))

    def series(self, field: str) -> NDArray[np.float64]:
        """A field of `AgentSample`, as steps × agents. NaN, a gap in a curve, is for no record."""
        agents = self.agents
        rows = [[getattr(m.agents.get(a), field, None) for a in agents] for m in self.moments]
        return np.array(rows, dtype=float)

    def snapshots(self, count: int) -> list[StepSample]:
        """Evenly spread from the first record to where the team settles, or to the last."""
        moments = [moment for moment in self.moments if moment.agents] or self.moments
        steps = [moment.step for moment in moments]
        end = min(self._settled_step() or steps[-1], steps[-1])
        places = np.searchsorted(steps, np.linspace(steps[0], end, count).round())
        return [moments[place] for place in dict.fromkeys(places.tolist())]

    def upheld_since(self) -> dict[int, dict[int, int]]:
        """By subject, and then by each agent that accuses or confirms it at the end."""
        since: dict[int, dict[int, int]] = defaultdict(dict)
        for agent in self.setup.good_agents:
            for subject in self._verdicts.subjects(agent, self._wording.positive):
                since[subject][agent] = self.rulings[agent, subject].step
        return dict(sorted(since.items()))

    def _settled_step(self) -> int | None:
        """With no truth to settle on, that at which the last verdict was in."""
        if self.has_truth:
            return self.outcome.settled_step if self.has_beliefs else self.outcome.verdict_step
        standings, subjects = self.moments[-1].agents.values(), self.setup.mission.subjects
        if self.is_large or any(last.upheld + last.dismissed < len(subjects) for last in standings):
            return None
        return max((ruling.step for ruling in self.rulings.values()), default=None)

    def _make_way_for(self, step: int) -> None:
        """Let the latest moment go unless it is sampled, and mark any steps that are missing."""
        if not self.moments:
            return
        latest, sampled = self.moments[-1].step, self._sampled
        place = bisect.bisect_right(sampled, latest)
        if sampled[place - 1] != latest:
            self.moments.pop()
        if place < len(sampled) and sampled[place] < step:
            self.moments.append(StepSample(sampled[place], math.nan, {}))

    def _visit(self, record: Record) -> None:
        (x, y), (width, height) = record.position or (-1, -1), self.setup.spec.grid_size
        if 0 <= x < width and 0 <= y < height:
            self.visits[record.agent][x - x % self.tile, y - y % self.tile] += 1

    def _standing(self, record: Record) -> AgentSample:
        agent, before = record.agent, self._latest.get(record.agent)
        if before and not record.verdicts:
            held, upheld, dismissed = before.verdicts, before.upheld, before.dismissed
        else:
            self._verdicts.apply(agent, record.verdicts)
            self._note_rulings(record)
            held = [] if self.is_large else self._verdicts.of(agent)
            upheld, dismissed = (len(self._verdicts.subjects(agent, v)) for v in self._wording[:2])
        return AgentSample(
            record.belief_in_truth,
            record.local_belief_in_truth,
            record.case_one + (before.case_one_updates if before else 0),
            record.suspicion[: len(held)],
            held,
            upheld,
            dismissed,
        )

    def _note_rulings(self, record: Record) -> None:
        agent = record.agent
        for subject, verdict in record.verdicts.items():
            self.rulings.pop((agent, subject), None)
            if verdict == self._wording.positive or not self.is_large:
                grounds = (record.grounds or {}).get(subject)
                self.rulings[agent, subject] = VerdictChange(verdict, record.step, grounds)


def _setup_of(run: RunDirectory) -> RunSetup:
    provenance = run.check().provenance
    if not provenance:
        return RunSetup.of_scenario(load_scenario(run.scenario, needs_plugins=False))
    mission = Mission(load(MissionSpec, run.scenario))
    if not {*provenance.logged, *(provenance.compromised or ())} <= set(mission.ids):
        raise InputError(f"{run.manifest} is not of the team in {run.scenario}; merge again")
    return RunSetup.of_sortie(mission, provenance)


def _records(run: RunDirectory, history: History) -> Iterator[Record]:
    mission, count = history.setup.mission, 0
    lengths = {len(mission.subjects), *[0] * history.is_large}
    for record in TraceReader(run.trace).read():
        if (
            record.agent not in mission.index
            or mission.problem.observation_error(record.observation or {})
            or not mission.has_subjects(record.verdicts)
            or len(record.suspicion) not in lengths
        ):
            raise InputError(f"{run.trace} is not of the team in {run.scenario}")
        count += 1
        yield record
    if history.summary:
        run.check_whole(history.summary, count)
