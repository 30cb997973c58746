"""A mission as it is written down: its keys, their defaults and their limits."""

from collections.abc import Iterable
from typing import Annotated, Literal

from msgspec import Meta

from agentd.cells import Cell
from agentd.documents.schema import BadKey, Key, Table
from agentd.wire.encoding import Encoding
from agentd.wire.frames import MAX_FRAME_BYTES, smallest_frame_bytes

MAX_AGENTS = 10_000
MAX_JOINT_AGENTS = 16
MAX_STEPS = 10_000_000

AgentId = Annotated[int, Meta(ge=0, le=2**31 - 1)]
GridSide = Annotated[int, Meta(ge=1, le=100_000)]
SensorRange = Annotated[int, Meta(ge=0, le=1_000)]
RadioRange = Annotated[int, Meta(ge=0, le=2**31 - 1)]
Sigma = Annotated[float, Meta(ge=0.000_001, le=1_000_000)]
Probability = Annotated[float, Meta(ge=0, le=1)]
OpenProbability = Annotated[float, Meta(gt=0, lt=1)]
Waypoints = Annotated[tuple[Cell, ...], Meta(min_length=1)]


class WorldSpec(Table, frozen=True, kw_only=True):
    size: tuple[GridSide, GridSide]


class InferenceSpec(Table, frozen=True, kw_only=True):
    f: Annotated[int, Meta(ge=0, le=MAX_AGENTS)]
    algorithm: Literal["sdht", "adht", "local", "linear", "loglinear"] = "adht"
    rule: Literal["min", "average"] = "min"
    hypotheses: Literal["joint"] = "joint"
    accept: Literal["anyone"] = "anyone"
    prior_compromised: OpenProbability = 0.5
    false_verdict_rate: OpenProbability = 0.001
    encoding: Encoding = "exact"


class SensorSpec(Table, frozen=True, kw_only=True):
    range: SensorRange
    sigma: Sigma
    miss: Probability = 0.0
    clutter: Probability = 0.0
    observe_self: bool = True


class RadioSpec(Table, frozen=True, kw_only=True):
    range: RadioRange
    frame_bytes: Annotated[int, Meta(le=MAX_FRAME_BYTES)] = 60_000


class AgentSpec(Table, frozen=True, kw_only=True):
    id: AgentId
    start: Cell | None = None
    route: Waypoints
    suspect_route: Waypoints
    radio_range: RadioRange | None = None
    sensor_range: SensorRange | None = None
    sensor_sigma: Sigma | None = None


class MissionSpec(Table, frozen=True, kw_only=True):
    format: Literal[1] = 1
    steps: Annotated[int, Meta(ge=1, le=MAX_STEPS)]
    step_seconds: Annotated[float, Meta(ge=0.000_001, le=86_400)] = 0.1
    world: WorldSpec
    inference: InferenceSpec
    sensor: SensorSpec
    radio: RadioSpec
    agents: Annotated[tuple[AgentSpec, ...], Meta(min_length=1, max_length=MAX_AGENTS)]

    def __post_init__(self) -> None:
        self._check_team_size()
        check_distinct([agent.id for agent in self.agents], "agents", "id")
        self._check_frame_bytes()
        for n, agent in enumerate(self.agents):
            if agent.start is not None:
                self._check_cell(agent.start, agent.id, ("agents", n, "start"))
            self.check_waypoints(agent.route, agent.id, ("agents", n, "route"))
            self.check_waypoints(agent.suspect_route, agent.id, ("agents", n, "suspect_route"))

    def check_waypoints(self, waypoints: Waypoints, agent: int, key: Key) -> None:
        for n, waypoint in enumerate(waypoints):
            self._check_cell(waypoint, agent, (*key, n))

    def _check_cell(self, cell: Cell, agent: int, key: Key) -> None:
        (x, y), (width, height) = cell, self.world.size
        if not (0 <= x < width and 0 <= y < height):
            raise BadKey(
                key,
                f"agent {agent}'s waypoint [{x}, {y}] is off the grid, which runs from [0, 0] "
                f"to [{width - 1}, {height - 1}]; move it, or enlarge world.size",
            )

    def _check_team_size(self) -> None:
        if len(self.agents) > MAX_JOINT_AGENTS:
            raise BadKey(
                ("agents",),
                f"{len(self.agents):,} agents are past the limit of {MAX_JOINT_AGENTS} for joint "
                "hypotheses, where each agent doubles the size of a belief; use a smaller team",
            )

    def _check_frame_bytes(self) -> None:
        smallest = smallest_frame_bytes(max(agent.id for agent in self.agents), self.steps)
        if self.radio.frame_bytes < smallest:
            raise BadKey(
                ("radio", "frame_bytes"),
                f"{self.radio.frame_bytes} bytes cannot hold a message's header and signature; "
                f"use at least {smallest}",
            )


def check_distinct(values: Iterable[int | str], table: str, key: str) -> None:
    """Refuse a list of tables in which two have the same value for a key."""
    first_use: dict[int | str, int] = {}
    for n, value in enumerate(values):
        if first_use.setdefault(value, n) != n:
            problem = f"{key} {value} is repeated: {table}.{first_use[value]} has it too"
            raise BadKey((table, n, key), f"{problem}; change or remove one")
