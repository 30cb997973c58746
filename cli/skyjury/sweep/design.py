"""One trial, simulated and boiled down to a row."""

import hashlib
import itertools
import math
import re
import tomllib
from collections.abc import Iterator, Sequence
from functools import cache, lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

import agentd
import radio_emulator
import skyjury
from agentd.common.documents import to_toml
from agentd.common.errors import InputError, SkyjuryError
from agentd.common.plugins import plugins_digest
from agentd.common.schema import Override
from agentd.mission.limits import MAX_AGENTS, MAX_JOINT_AGENTS
from agentd.mission.spec import WorldSpec
from agentd.testbed.strategies import ATTACK_PLUGINS
from radio_emulator.run.formats import Record
from radio_emulator.run.score import ReferenceBeliefs, RunSetup
from radio_emulator.run.trace import sample_steps
from radio_emulator.scenario import AdversarySpec, Scenario
from radio_emulator.scenario_file import build_scenario
from skyjury.memory import require_for_check, require_for_simulation
from skyjury.planning.check import quick_check
from skyjury.planning.conditions import Outcome
from skyjury.planning.generate import random_team, scaled, with_traitors
from skyjury.planning.plan import NoPlan
from skyjury.simulator import simulate

# MERGED:
# One `--vary`: a key, and its values as they were typed.

_TOKEN = re.compile(r""""(?:\\.|[^"\\])*"|'[^']*'|.""", re.DOTALL)


class Axis(Struct, frozen=True):
    key: str
    values: tuple[str, ...]

    @classmethod
    def parse(cls, text: str) -> "Axis":
        text = text.encode(errors="replace").decode()  # a shell can pass any bytes
        key, _, listed = (part.strip() for part in text.partition("="))
        values = _split(listed)
        if not (key and all(values)):
            raise InputError(f"--vary {text}: expected KEY=A,B, as in inference.rule=min,average")
        if len(set(values)) < len(values):
            raise InputError(f"--vary {text}: a value is repeated; remove it")
        return cls(key, values)


def _split(text: str) -> tuple[str, ...]:
    """At commas, but not those in quotes or brackets."""
    values, depth = [""], 0
    for token in _TOKEN.findall(text):
        depth += (token in ("[", "{")) - (token in ("]", "}"))
        if token == "," and depth <= 0:
            values.append("")
        else:
            values[-1] += token
    return tuple(value.strip() for value in values)


# MERGED:
# Telling whether two processes would simulate alike.

_LEAVES_ROWS_ALONE = "report", "paper"


@cache
def code_digest() -> str:
    """Of all that could change a row. A new numpy may draw other random numbers."""
    digest = hashlib.sha256(np.__version__.encode() + plugins_digest())
    for package in agentd, radio_emulator, skyjury:
        for source in sorted((root := Path(package.__path__[0])).rglob("*.py")):
            if source.relative_to(root).parts[0] not in _LEAVES_ROWS_ALONE:
                digest.update(hashlib.sha256(source.read_text("utf-8").encode()).digest())
    return digest.hexdigest()


# MERGED:
# What a sweep is to simulate: its trials, and the scenario of each.

MAX_ROWS = 1_000_000
MAX_SETTINGS = 1_000

AGENTS, LIARS, ATTACK = "agents", "liars", "attack"
"""Axes that are not keys of a scenario."""

Setting = tuple[str, ...]
"""A value for each axis, as it was typed."""

_NAMES_A_TRAITOR = re.compile(r"adversaries\.[^.]+\.agent")


class Trial(NamedTuple):
    seed: int
    setting: Setting


class Design(Struct, frozen=True, kw_only=True):
    """All that a worker needs, wherever it is."""

    scenario: str
    """As TOML, with overrides applied."""
    seeds: int
    axes: tuple[Axis, ...]
    random_teams: bool
    code: str

    @classmethod
    def of(
        cls,
        scenario: Scenario,
        seeds: int,
        vary: Sequence[str],
        random_teams: bool,
        *,
        is_local: bool = True,
    ) -> "Design":
        """Any setting that cannot be simulated is refused here, before the first row.

        `is_local` says that the trials will run on this machine.
        """
        if random_teams and scenario.spec.has_flights:
            raise InputError("--random-teams draws routes, and this team has flights; remove it")
        design = cls(
            scenario=to_toml(scenario.to_document()),
            seeds=seeds,
            axes=tuple(map(Axis.parse, vary)),
            random_teams=random_teams,
            code=code_digest(),
        )
        design._check_axes()
        if random_teams:  # Drawing a large team is slow, so its size is judged first.
            sizes = (design._size(dict(zip(design.keys, s, strict=True))) for s in design.settings)
            require_for_check(scenario, agents=(largest := max(sizes)))
            if is_local:
                require_for_simulation(scenario, agents=largest)
        try:
            for setting in design.settings:
                design.scenario_of(Trial(0, setting))
        except NoPlan as error:
            raise InputError(f"--random-teams: {error}") from None
        return design

    @property
    def base(self) -> Scenario:
        return _parsed(self.scenario)

    @property
    def keys(self) -> list[str]:
        return [axis.key for axis in self.axes]

    @property
    def settings(self) -> list[Setting]:
        return list(itertools.product(*(axis.values for axis in self.axes)))

    def trials(self) -> Iterator[Trial]:
        """Seed by seed, so that a sweep cut short has whole pairs."""
        return itertools.starmap(Trial, itertools.product(range(self.seeds), self.settings))

    def scenario_of(self, trial: Trial) -> Scenario:
        values, base = dict(zip(self.keys, trial.setting, strict=True)), self.base
        size = self._size(values)
        liars = _count(values, LIARS, len(base.truth.adversaries), range(size + 1))
        attack = _attack(values)
        if self.random_teams:
            team = _team(self.scenario, size, trial.seed)
        else:
            team = base.with_truth(seed=trial.seed)
        first = next(iter(base.truth.adversaries), AdversarySpec(agent=0, attack="random"))
        team = with_traitors(team, liars, first.attack, first.from_step)
        changes = [f"adversaries.*.attack={attack}"] if attack else []
        changes += [f"{key}={value}" for key, value in values.items()]
        return build_scenario(
            team.to_document(), "the scenario", [Override(text, "--vary") for text in changes]
        )

    def _size(self, values: dict[str, str]) -> int:
        """Return the number of agents in a setting, and take its key out of `values`."""
        most = MAX_JOINT_AGENTS if self.base.spec.inference.hypotheses == "joint" else MAX_AGENTS
        return _count(values, AGENTS, len(self.base.spec.agents), range(1, most + 1))

    def _check_axes(self) -> None:
        keys, settings = self.keys, math.prod(len(axis.values) for axis in self.axes)
        if repeated := [key for key in keys if keys.count(key) > 1]:
            raise InputError(f"--vary {repeated[0]} is given twice; list its values in one")
        if "seed" in keys:
            raise InputError("--vary seed: a sweep runs the seeds from 0 itself; use --seeds")
        if (self.random_teams or LIARS in keys) and any(map(_NAMES_A_TRAITOR.fullmatch, keys)):
            raise InputError(
                "--vary names a traitor, but each seed draws its own; remove that, or else "
                "--random-teams and --vary liars"
            )
        if AGENTS in keys and not self.random_teams:
            raise InputError("--vary agents needs routes for each size; add --random-teams")
        if settings > MAX_SETTINGS or settings * self.seeds > MAX_ROWS:
            raise InputError(
                f"{self.seeds:,} seeds × {settings:,} settings is past the limit of "
                f"{MAX_SETTINGS:,} settings and {MAX_ROWS:,} rows; split the sweep"
            )


@lru_cache(maxsize=4)
def _parsed(scenario: str) -> Scenario:
    return build_scenario(tomllib.loads(scenario), "the sweep's scenario", needs_plugins=False)


@lru_cache(maxsize=2 * MAX_JOINT_AGENTS)
def _team(scenario: str, size: int, seed: int) -> Scenario:
    """Drawn before any key is varied, so that every setting has the same one."""
    base = _parsed(scenario)
    like = (
        base
        if base.spec.is_resilient
        else base.with_mission(inference=replace(base.spec.inference, algorithm="adht"))
    )
    world = scaled(
        base.spec.world or WorldSpec(size=base.spec.grid_size), size / len(base.spec.agents)
    )
    return random_team(like, size, seed, world).with_mission(inference=base.spec.inference)


def _count(values: dict[str, str], key: str, default: int, allowed: range) -> int:
    """Takes the key out of `values`."""
    text = values.pop(key, str(default))
    if not (text.isdecimal() and len(text) < 10 and int(text) in allowed):
        raise InputError(
            f"--vary: {key} = {text}, but it must be a whole number from {allowed[0]} "
            f"to {allowed[-1]}"
        )
    return int(text)


def _attack(values: dict[str, str]) -> str | None:
    """Takes the key out of `values`. A team with no liar would let any word through."""
    text = values.pop(ATTACK, None)
    if text is not None and text.strip("\"'").lower() not in ATTACK_PLUGINS.names:
        raise InputError(
            f"--vary {ATTACK}={text}: expected one of {', '.join(ATTACK_PLUGINS.names)}"
        )
    return text


# MERGED:
# One trial, simulated and boiled down to a row.

_CURVE_POINTS = 80


class Results(Struct, frozen=True, kw_only=True):
    """The columns of `results.csv`, after the seed and the varied keys."""

    name: str
    format: int
    steps: int
    records: int
    settled_step: int | None
    verdict_step: int | None
    false_verdicts: int
    local_settled_step: int | None
    pooled_settled_step: int | None
    case_one_updates: int
    compromised: str
    check: str
    resilient: bool
    messages_sent: int
    bytes_sent: int


class Curves(Struct):
    """Belief in the truth at some of the steps: the good agents' mean, and the pooled belief."""

    steps: list[int] = []
    actual: list[float] = []
    local: list[float] = []
    pooled: list[float] = []


class Row(Struct, frozen=True, kw_only=True):
    seed: int
    setting: Setting
    results: Results
    curves: Curves

    @property
    def trial(self) -> Trial:
        return Trial(self.seed, self.setting)


def run_trial(design: Design, trial: Trial) -> Row:
    if design.code != code_digest():
        raise SkyjuryError(
            "a worker has other code than this sweep began with; give every machine the same "
            "Skyjury and numpy, and change neither while it runs"
        )
    try:
        scenario = design.scenario_of(trial)
    except SkyjuryError as error:
        raise SkyjuryError(f"seed {trial.seed}: {error}") from None
    yardsticks, curves = ReferenceBeliefs(RunSetup.of_scenario(scenario)), Curves()
    sampled = sample_steps(scenario.spec.steps, _CURVE_POINTS)

    def measure(records: list[Record]) -> None:
        yardsticks.add(records)
        good = [record for record in records if record.agent in scenario.good_agents]
        if good and yardsticks.can_pool and records[0].step in sampled:
            curves.steps.append(records[0].step)
            curves.actual.append(_mean([record.belief_in_truth for record in good]))
            curves.local.append(_mean([record.local_belief_in_truth for record in good]))
            curves.pooled.append(_mean([yardsticks.pooled_belief]))

    summary, finding = simulate(scenario, measure), quick_check(scenario)
    results = Results(
        name=scenario.name,
        format=summary.format,
        steps=summary.steps,
        records=summary.records,
        settled_step=summary.settled_step,
        verdict_step=summary.verdict_step,
        false_verdicts=summary.false_verdicts,
        local_settled_step=yardsticks.local_settled_step,
        pooled_settled_step=yardsticks.pooled_settled_step,
        case_one_updates=sum(agent.case_one_updates for agent in summary.agents),
        compromised=" ".join(map(str, summary.compromised)),
        check=(finding.outcome if finding else Outcome.NOT_PROVEN).value,
        resilient=scenario.spec.is_resilient,
        messages_sent=summary.radio.messages_sent,
        bytes_sent=summary.radio.bytes_sent,
    )
    return Row(seed=trial.seed, setting=trial.setting, results=results, curves=curves)


def _mean(beliefs: list[float | None]) -> float:
    known = [belief for belief in beliefs if belief is not None]
    return round(sum(known) / len(known), 4)
