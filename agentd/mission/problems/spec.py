"""A user's own problem as it is written down: hypotheses, priors, regions and likelihood tables."""

import json
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from typing import Annotated

from msgspec import Meta, field

from agentd.basics.cells import Cell
from agentd.documents.schema import BadKey, Key, Table, suggest
from agentd.mission.limits import (
    MAX_HYPOTHESES,
    AgentId,
    OpenProbability,
    Probability,
    check_distinct,
)

Prior = dict[str, OpenProbability]
Row = tuple[Probability, ...]

_LONGEST_NAME = 100
_ROUNDING = 0.0101  # so that 0.33, 0.33, 0.33 will do


class RegionSpec(Table, frozen=True, kw_only=True):
    name: str
    corners: tuple[Cell, Cell] | None = None
    cells: tuple[Cell, ...] | None = None

    def __post_init__(self) -> None:
        if not (self.corners or self.cells):
            raise BadKey((), "a region needs corners = [[x, y], [x, y]], cells, or both")


class LikelihoodSpec(Table, frozen=True, kw_only=True):
    agents: Annotated[tuple[AgentId, ...], Meta(min_length=1)] | None = None
    region: str | None = None
    observations: Annotated[tuple[str, ...], Meta(min_length=1, max_length=10_000)]
    given: dict[str, Row] = field(default_factory=dict)
    otherwise: Row | None = None

    def __post_init__(self) -> None:
        _check_names(self.observations, "observations")
        rows: dict[Key, Row | None] = {("given", name): row for name, row in self.given.items()}
        for key, row in (rows | {("otherwise",): self.otherwise}).items():
            if row is None:
                continue
            if len(row) != len(self.observations):
                wanted = f"give a chance for each of the {len(self.observations)} observations"
                raise BadKey(key, f"it has {len(row)} numbers; {wanted}")
            _check_sum(row, key)


class ProblemSpec(Table, frozen=True, kw_only=True):
    hypotheses: Annotated[tuple[str, ...], Meta(min_length=2, max_length=MAX_HYPOTHESES)]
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
            self._check_covers(prior, key, cure="give each a chance above 0")
            _check_sum(prior.values(), key)

    def cells(self) -> Iterator[tuple[Key, Cell]]:
        for n, region in enumerate(self.regions):
            for name, cells in ("corners", region.corners), ("cells", region.cells):
                yield from ((("regions", n, name, m), cell) for m, cell in enumerate(cells or ()))

    def _check_table(self, table: LikelihoodSpec, key: Key) -> None:
        if table.region is not None:
            regions = [region.name for region in self.regions]
            _check_known(table.region, regions, "region", (*key, "region"))
        cure = None if table.otherwise else "add its row, or one named otherwise beside given"
        self._check_covers(table.given, (*key, "given"), cure)

    def _check_order(self) -> None:
        served: dict[str | None, set[int | None]] = defaultdict(set)  # None is anywhere, or all
        for n, table in enumerate(self.likelihoods):
            earlier = served[None], served[table.region]
            if all(any(a in s or None in s for s in earlier) for a in table.agents or [None]):
                raise BadKey(
                    ("likelihoods", n),
                    "it can never apply, since the first table that fits is used; move it up, or "
                    "give the earlier ones their agents or region",
                )
            served[table.region].update(table.agents or [None])

    def _check_covers(self, entries: Mapping[str, object], key: Key, cure: str | None) -> None:
        """With no cure, it need not name them all."""
        for name in entries:
            self.check_hypothesis(name, (*key, name))
        if cure and (missing := [name for name in self.hypotheses if name not in entries]):
            raise BadKey(key, f'it leaves out the hypothesis "{missing[0]}"; {cure}')


def _check_known(name: str, names: Collection[str], kind: str, key: Key) -> None:
    if name not in names:
        cure = suggest(name, list(names)) if names else f"add it under [[problem.{kind}s]]"
        raise BadKey(key, f"there is no {kind} {json.dumps(name, ensure_ascii=False)}; {cure}")


def _check_names(names: Collection[str], key: str) -> None:
    for n, name in enumerate(names):
        if not (name.strip() and name.isprintable() and len(name) <= _LONGEST_NAME):
            raise BadKey((key, n), f"a name must have 1 to {_LONGEST_NAME} printable characters")
    check_distinct(names, key)


def _check_sum(chances: Collection[float], key: Key) -> None:
    if abs((total := sum(chances)) - 1) > _ROUNDING:
        raise BadKey(key, f"its chances add up to {total:.4g}; make them add up to 1")
