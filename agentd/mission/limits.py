"""The limits, value types and checks of ids that missions, scenarios and configs share."""

from collections.abc import Collection, Iterable
from typing import Annotated

from msgspec import Meta

from agentd.common.geometry import Cell
from agentd.common.schema import ConfigError, Key

MAX_AGENTS = 10_000
MAX_STEPS = 10_000_000
_MAX_IDS_LISTED = 20

AgentId = Annotated[int, Meta(ge=0, le=2**31 - 1)]
GridSide = Annotated[int, Meta(ge=1, le=100_000)]
RadioRange = Annotated[int, Meta(ge=0, le=2**31 - 1)]
Sigma = Annotated[float, Meta(ge=0.000_001, le=1_000_000)]
Probability = Annotated[float, Meta(ge=0, le=1)]
OpenProbability = Annotated[float, Meta(gt=0, lt=1)]
Milliseconds = Annotated[float, Meta(ge=0, le=86_400_000)]
CellMetres = Annotated[float, Meta(ge=0.001, le=100_000)]
Seconds = Annotated[float, Meta(ge=0, le=10**9)]
"""A time from the start. A Unix time is past the limit, and so is not taken for a long wait."""
SlackSteps = Annotated[int, Meta(ge=0, le=10_000)]
SlackCells = Annotated[int, Meta(ge=0, le=20)]
SlackGrowth = Annotated[float, Meta(ge=0, le=0.9)]
Metres = Annotated[float, Meta(ge=0, le=10**8)]
Waypoints = Annotated[tuple[Cell, ...], Meta(min_length=1)]


def check_distinct(values: Iterable[int | str], table: str, key: str | None = None) -> None:
    """Raise ConfigError if a value repeats. They are `table`'s entries, or a `key` of each."""
    first_use: dict[int | str, int] = {}
    for n, value in enumerate(values):
        if first_use.setdefault(value, n) != n:
            where = (table, n, key) if key else (table, n)
            problem = f"{key or 'the name'} {value} is repeated"
            other = f"{table}.{first_use[value]} has it too"
            raise ConfigError(where, f"{problem}: {other}; change or remove one")


def check_agent(agent: int, ids: Collection[int], key: Key) -> None:
    """Raise ConfigError at `key` unless the agent is one of `ids`."""
    if agent not in ids:
        listed = f"are {sorted(ids)}" if len(ids) <= _MAX_IDS_LISTED else f"run up to {max(ids)}"
        raise ConfigError(key, f"there is no agent {agent}; the agents' ids {listed}")
