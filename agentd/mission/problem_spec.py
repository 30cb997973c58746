"""The `[problem]` table, in which users write down a problem of their own.

It names the hypotheses, and gives tables of how likely each observation is under each of them. An
agent observes by the first table that is for it and for the region that it is in. As in the rest of
a mission, no default may change, since the digest covers every key that differs from its default.
"""

import json
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from typing import Annotated

from msgspec import Meta, field

from agentd.common.geometry import Cell
from agentd.common.schema import ConfigError, ConfigSection, Key, suggest
from agentd.mission.limits import AgentId, OpenProbability, Probability, check_distinct

_MAX_HYPOTHESES = 100
_MAX_NAME_LENGTH = 100
_SUM_TOLERANCE = 0.0101  # This lets 0.33, 0.33 and 0.33 pass as chances that add up to 1.

Prior = dict[str, OpenProbability]
"""The probability of each hypothesis, by name."""
Row = tuple[Probability, ...]
"""The probability of each of a table's observations, under one hypothesis."""


class RegionSpec(ConfigSection, frozen=True, kw_only=True):
    """A named set of cells: a rectangle, a list, or both."""

    name: str
    corners: tuple[Cell, Cell] | None = None
    cells: tuple[Cell, ...] | None = None

    def __post_init__(self) -> None:
        if not (self.corners or self.cells):
            raise ConfigError((), "a region needs corners = [[x, y], [x, y]], cells, or both")


class LikelihoodSpec(ConfigSection, frozen=True, kw_only=True):
    """A table of how likely each observation is under each hypothesis.

    It applies to its `agents` while they are in its `region`. None means all, or anywhere.
    """

    agents: Annotated[tuple[AgentId, ...], Meta(min_length=1)] | None = None
    region: str | None = None
    observations: Annotated[tuple[str, ...], Meta(min_length=1, max_length=10_000)]
    given: dict[str, Row] = field(default_factory=dict)
    otherwise: Row | None = None

    def __post_init__(self) -> None:
        _check_names(self.observations, "observations")
        rows: dict[Key, Row | None] = {("given", name): row for name, row in self.given.items()}
        rows[("otherwise",)] = self.otherwise
        for key, row in rows.items():
            if row is None:
                continue
            if len(row) != len(self.observations):
                wanted = f"give a chance for each of the {len(self.observations)} observations"
                raise ConfigError(key, f"it has {len(row)} numbers; {wanted}")
            _check_sum(row, key)


class ProblemSpec(ConfigSection, frozen=True, kw_only=True):
    """A user's own problem: its hypotheses, prior, regions and likelihood tables."""

    hypotheses: Annotated[tuple[str, ...], Meta(min_length=2, max_length=_MAX_HYPOTHESES)]
    prior: Prior | None = None
    regions: tuple[RegionSpec, ...] = ()
    likelihoods: Annotated[tuple[LikelihoodSpec, ...], Meta(min_length=1, max_length=10_000)]

    def __post_init__(self) -> None:
        _check_names(self.hypotheses, "hypotheses")
        _check_names([region.name for region in self.regions], "regions")
        self.check_prior(self.prior, ("prior",))
        for n, table in enumerate(self.likelihoods):
            self._check_table(table, ("likelihoods", n))
        self._check_order()

    def check_hypothesis(self, name: str, key: Key) -> None:
        _check_known(name, self.hypotheses, "hypothesis", key)

    def check_prior(self, prior: Prior | None, key: Key) -> None:
        if prior is not None:
            self._check_covers(prior, key, hint="give each a chance above 0")
            _check_sum(prior.values(), key)

    def cells(self) -> Iterator[tuple[Key, Cell]]:
        """Yield each cell that a region names, after its key."""
        for n, region in enumerate(self.regions):
            for name, cells in {"corners": region.corners, "cells": region.cells}.items():
                yield from ((("regions", n, name, m), cell) for m, cell in enumerate(cells or ()))

    def _check_table(self, table: LikelihoodSpec, key: Key) -> None:
        if table.region is not None:
            regions = [region.name for region in self.regions]
            _check_known(table.region, regions, "region", (*key, "region"))
        hint = None if table.otherwise else "add its row, or one named otherwise beside given"
        self._check_covers(table.given, (*key, "given"), hint)

    def _check_order(self) -> None:
        """Raise ConfigError for a table that the earlier ones leave nothing to apply to."""
        # These are the agents that have a table, by region. None stands for anywhere, and for all.
        served: dict[str | None, set[int | None]] = defaultdict(set)
        for n, table in enumerate(self.likelihoods):
            anywhere, here = served[None], served[table.region]
            agents = table.agents or [None]
            if None in anywhere or None in here or all(a in anywhere or a in here for a in agents):
                raise ConfigError(
                    ("likelihoods", n),
                    "it can never apply, since the first table that fits is used; move it up, or "
                    "give the earlier ones their agents or region",
                )
            here.update(agents)

    def _check_covers(self, entries: Mapping[str, object], key: Key, hint: str | None) -> None:
        """Check that the entries are named for hypotheses and, with a hint, that all are there."""
        for name in entries:
            self.check_hypothesis(name, (*key, name))
        if hint and (missing := [name for name in self.hypotheses if name not in entries]):
            raise ConfigError(key, f'it leaves out the hypothesis "{missing[0]}"; {hint}')


def _check_known(name: str, names: Collection[str], kind: str, key: Key) -> None:
    if name not in names:
        hint = suggest(name, list(names)) if names else f"add it under [[problem.{kind}s]]"
        raise ConfigError(key, f"there is no {kind} {json.dumps(name, ensure_ascii=False)}; {hint}")


def _check_names(names: Collection[str], key: str) -> None:
    for n, name in enumerate(names):
        if not (name.strip() and name.isprintable() and len(name) <= _MAX_NAME_LENGTH):
            problem = f"a name must have 1 to {_MAX_NAME_LENGTH} printable characters"
            raise ConfigError((key, n), problem)
    check_distinct(names, key)


def _check_sum(chances: Collection[float], key: Key) -> None:
    if abs((total := sum(chances)) - 1) > _SUM_TOLERANCE:
        raise ConfigError(key, f"its chances add up to {total:.4g}; make them add up to 1")
