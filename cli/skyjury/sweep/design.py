"""What a sweep is to simulate: its trials, and the scenario of each."""

import itertools
import math
import re
import tomllib
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

from msgspec import Struct
from msgspec.structs import replace

from agentd.basics.errors import InputError
from agentd.documents.files import to_toml
from agentd.documents.overrides import Override
from agentd.documents.schema import to_document
from agentd.mission.limits import MAX_AGENTS, MAX_JOINT_AGENTS
from agentd.mission.spec import WorldSpec
from agentd.strategies import OWN_ATTACKS
from radio_emulator.scenario import AdversarySpec, Scenario
from radio_emulator.scenario_file import build_scenario
from skyjury.memory import require_for_check, require_for_simulation
from skyjury.planning.planner import NoPlan
from skyjury.planning.teams import random_team, scaled, with_traitors
from skyjury.sweep.axis import Axis
from skyjury.sweep.code import code_digest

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
        if random_teams and scenario.has_flights:
            raise InputError("--random-teams draws routes, and this team has flights; remove it")
        design = cls(
            scenario=to_toml(scenario),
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
        liars = _count(values, LIARS, len(base.adversaries), range(size + 1))
        attack = _attack(values)
        if self.random_teams:
            team = _team(self.scenario, size, trial.seed)
        else:
            team = replace(base, seed=trial.seed)
        first = next(iter(base.adversaries), AdversarySpec(agent=0, attack="random"))
        team = with_traitors(team, liars, first.attack, first.from_step)
        changes = [f"adversaries.*.attack={attack}"] if attack else []
        changes += [f"{key}={value}" for key, value in values.items()]
        return build_scenario(
            to_document(team), "the scenario", [Override(text, "--vary") for text in changes]
        )

    def _size(self, values: dict[str, str]) -> int:
        """Return the number of agents in a setting, and take its key out of `values`."""
        most = MAX_JOINT_AGENTS if self.base.inference.hypotheses == "joint" else MAX_AGENTS
        return _count(values, AGENTS, len(self.base.agents), range(1, most + 1))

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
    return build_scenario(tomllib.loads(scenario), "the sweep's scenario", to_fly=False)


@lru_cache(maxsize=2 * MAX_JOINT_AGENTS)
def _team(scenario: str, size: int, seed: int) -> Scenario:
    """Drawn before any key is varied, so that every setting has the same one."""
    base = _parsed(scenario)
    like = (
        base
        if base.is_resilient
        else replace(base, inference=replace(base.inference, algorithm="adht"))
    )
    world = scaled(base.world or WorldSpec(size=base.grid_size), size / len(base.agents))
    return replace(random_team(like, size, seed, world), inference=base.inference)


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
    if text is not None and text.strip("\"'").lower() not in OWN_ATTACKS.names:
        raise InputError(f"--vary {ATTACK}={text}: expected one of {', '.join(OWN_ATTACKS.names)}")
    return text
