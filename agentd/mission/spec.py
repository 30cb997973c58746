"""A mission as it is written down: its keys, their defaults, and how they must fit together."""

import math
from collections.abc import Iterator
from typing import Annotated, Any, Literal

from msgspec import Meta

from agentd.basics.cells import Cell, Point, cell_of
from agentd.documents.schema import BadKey, Key, Table, Word
from agentd.inference.baselines import BASELINES
from agentd.mission.flight_plan import FlightSpec
from agentd.mission.geography.earth import Earth, Place
from agentd.mission.geography.terrain import Obstacles
from agentd.mission.limits import (
    MAX_AGENTS,
    MAX_JOINT_AGENTS,
    MAX_SENSOR_CELLS,
    MAX_STEPS,
    AgentId,
    CellMetres,
    GridSide,
    Metres,
    OpenProbability,
    Probability,
    RadioRange,
    Seconds,
    SensorRange,
    Sigma,
    SlackCells,
    SlackGrowth,
    SlackSteps,
    StepSeconds,
    Waypoints,
    check_agent,
    check_distinct,
)
from agentd.mission.plans.routes import Slack
from agentd.mission.problems.spec import Prior, ProblemSpec
from agentd.mission.radio.spec import RadioSpec as RadioSpec
from agentd.wire.encoding import Encoding
from agentd.wire.frames import smallest_frame_bytes

NOWHERE: Waypoints = ((0, 0),)
"""The route of an agent in a mission that has no grid."""

_FARTHEST_METRES = 20_000  # This is measured from the grid's edge.


class WorldSpec(Table, frozen=True, kw_only=True):
    size: tuple[GridSide, GridSide]
    cell_metres: CellMetres | None = None
    origin: Place | None = None
    obstacles: Obstacles | None = None

    def __post_init__(self) -> None:
        if self.origin and not self.cell_metres:
            raise BadKey(("cell_metres",), "this key is required with an origin; add it")


class InferenceSpec(Table, frozen=True, kw_only=True):
    f: Annotated[int, Meta(ge=0, le=MAX_AGENTS)]
    algorithm: Literal["sdht", "adht", "witness", "local", "linear", "loglinear"] = "adht"
    rule: Word = "min"
    hypotheses: Literal["joint", "factored", "open", "named"] = "joint"
    accept: Literal["anyone", "contacts"] = "anyone"
    prior_compromised: OpenProbability = 0.5
    false_verdict_rate: OpenProbability = 0.001
    encoding: Encoding = "exact"
    slack_steps: SlackSteps | None = None
    slack_cells: SlackCells | None = None
    slack_growth: SlackGrowth | None = None
    grace_seconds: Seconds | None = None
    missing_seconds: Seconds | None = None
    parameters: dict[str, Any] | None = None

    def __post_init__(self) -> None:
        if self.algorithm == "witness" and self.rule != "min":
            raise BadKey(("rule",), "the witness algorithm takes only min; set that, or use adht")
        if self.hypotheses == "open" and self.algorithm != "witness":
            raise BadKey((), 'open hypotheses take only algorithm = "witness"; set that')
        for key in "slack_steps", "slack_cells", "slack_growth":
            if getattr(self, key) and self.hypotheses != "open":
                raise BadKey((key,), "only open hypotheses have a use for it; remove it")

    @property
    def slack(self) -> Slack:
        return Slack(self.slack_steps or 0, self.slack_cells or 0, self.slack_growth or 0.0)

    @property
    def grace(self) -> float:
        """For how many seconds a vehicle may be outside its corridor without being accused."""
        return 3.0 if self.grace_seconds is None else self.grace_seconds

    @property
    def missing(self) -> float:
        """After how many seconds a vehicle that is neither heard nor seen is missing."""
        return 30.0 if self.missing_seconds is None else self.missing_seconds

    @property
    def uses_quorums(self) -> bool:
        return self.algorithm in ("sdht", "adht")


class SensorSpec(Table, frozen=True, kw_only=True):
    range: SensorRange | None = None
    range_metres: Metres | None = None
    tolerance_metres: Metres | None = None
    sigma: Sigma
    miss: Probability = 0.0
    clutter: Probability = 0.0
    observe_self: bool = True
    model: Word | None = None
    parameters: dict[str, Any] | None = None

    def __post_init__(self) -> None:
        if self.range is None and self.range_metres is None:
            raise BadKey(("range",), "this key is required; add it, or range_metres")

    def range_cells(self, cell_metres: float) -> int:
        """Return the range in whole cells. `range_metres` takes the place of `range`."""
        if self.range_metres is None:
            return self.range or 0
        return math.floor(round(self.range_metres / cell_metres, 9))

    @property
    def tolerance(self) -> float:
        """How many metres an honest vehicle's claim may be from its true position."""
        return 10.0 if self.tolerance_metres is None else self.tolerance_metres


class AgentSpec(Table, frozen=True, kw_only=True):
    id: AgentId
    start: Cell | None = None
    motion: Literal["waypoints", "cells"] | None = None
    route: Waypoints | None = None
    suspect_route: Waypoints | None = None
    radio_range: RadioRange | None = None
    sensor_range: SensorRange | None = None
    sensor_sigma: Sigma | None = None
    prior: Prior | None = None
    flight: FlightSpec | None = None

    def __post_init__(self) -> None:
        for key in ("start", "motion", "route", "suspect_route") if self.flight else ():
            if getattr(self, key) is not None:
                raise BadKey((key,), "its flight says where it goes; remove one of the two")
        if self.motion == "cells" and self.start is not None:
            raise BadKey(("start",), "a route of cells starts at its first; remove it")


_BLIND = SensorSpec(range=0, sigma=1.0, miss=1.0, observe_self=False)


class MissionSpec(Table, frozen=True, kw_only=True):
    format: Literal[1] = 1
    steps: Annotated[int, Meta(ge=1, le=MAX_STEPS)]
    step_seconds: StepSeconds = 0.1
    world: WorldSpec | None = None
    inference: InferenceSpec
    sensor: SensorSpec | None = None
    radio: RadioSpec
    problem: ProblemSpec | None = None
    agents: Annotated[tuple[AgentSpec, ...], Meta(min_length=1, max_length=MAX_AGENTS)]

    def __post_init__(self) -> None:
        self._check_keys()
        self._check_team_size()
        check_distinct([agent.id for agent in self.agents], "agents", "id")
        self._check_frame_bytes()
        self._check_agents_named()
        for n, agent in enumerate(self.agents):
            if agent.start is not None:
                self.check_cell(agent.start, f"agent {agent.id}'s waypoint", ("agents", n, "start"))
            self.check_waypoints(agent.route, agent.id, ("agents", n, "route"))
            self.check_waypoints(agent.suspect_route, agent.id, ("agents", n, "suspect_route"))
            for key, point in agent.flight.points() if agent.flight else ():
                name = f"agent {agent.id}'s waypoint"
                self.check_cell(cell_of(point), name, ("agents", n, "flight", *key))
            if self.problem:
                self.problem.check_prior(agent.prior, ("agents", n, "prior"))
        for key, cell in self.problem.cells() if self.problem else ():
            self.check_cell(cell, "the cell", ("problem", *key))
        for n, obstacle in enumerate(self.obstacles):
            for m, corner in enumerate(obstacle.corners):
                self.check_cell(corner, "the corner", ("world", "obstacles", n, "corners", m))

    @property
    def grid_size(self) -> tuple[int, int]:
        return self.world.size if self.world else (1, 1)

    @property
    def obstacles(self) -> Obstacles:
        return (self.world and self.world.obstacles) or ()

    @property
    def cell_metres(self) -> float:
        return (self.world and self.world.cell_metres) or 1.0

    @property
    def earth(self) -> Earth | None:
        origin = self.world and self.world.origin
        return Earth(origin, self.cell_metres) if origin else None

    @property
    def has_flights(self) -> bool:
        return any(agent.flight for agent in self.agents)

    @property
    def sight(self) -> SensorSpec:
        """The sensor that sees other vehicles. Where the mission has none, it sees nothing."""
        return self.sensor or _BLIND

    @property
    def is_resilient(self) -> bool:
        return self.inference.algorithm not in BASELINES

    def is_far_off_the_grid(self, point: Point) -> bool:
        """Return whether a point, in cells, is so far away that it must be a mistake."""
        return max(map(abs, point)) > max(self.grid_size) + _FARTHEST_METRES / self.cell_metres

    def check_waypoints(self, waypoints: Waypoints | None, agent: int, key: Key) -> None:
        for n, waypoint in enumerate(waypoints or ()):
            self.check_cell(waypoint, f"agent {agent}'s waypoint", (*key, n))

    def check_cell(self, cell: Cell, name: str, key: Key) -> None:
        (x, y), (width, height) = cell, self.grid_size
        if self.world is None:
            raise BadKey(key, "there is no grid for it to be on; add [world] and its size")
        if not (0 <= x < width and 0 <= y < height):
            raise BadKey(
                key,
                f"{name} [{x}, {y}] is off the grid, which runs from [0, 0] "
                f"to [{width - 1}, {height - 1}]; move it, or enlarge world.size",
            )

    def _check_keys(self) -> None:
        """Which keys are needed, and which are of no use, depends on what the question is."""
        kind = self.inference.hypotheses
        if self.problem and kind != "named":
            raise BadKey(("inference", "hypotheses"), 'with a [problem], set it to "named"')
        if self.has_flights and kind != "open":
            problem = 'nobody knows a flight\'s suspect route; set it to "open"'
            raise BadKey(("inference", "hypotheses"), problem)
        needed, useless = _KEYS[kind]
        needed += ("route",) * bool(self.world)
        if all(agent.flight for agent in self.agents):  # Their claims can be judged with no sensor.
            needed = ("world",)
        for key, name, value in self._optional_keys():
            if value is None and name in needed:
                other_way = ', or use hypotheses = "open"' * (name == "suspect_route")
                raise BadKey(key, f"this key is required; add it{other_way}")
            if value is not None and name in useless:
                raise BadKey(key, f"{kind} hypotheses have no use for it; remove it")
            if value is not None and name == "radio_range":
                self.radio.check_own_range(key)
        self._check_metres()

    def _check_metres(self) -> None:
        in_metres = {
            "the link budget": self.radio.model == "budget",
            "a flight's speed": self.has_flights,
            "radio.range_metres": self.radio.range_metres is not None,
            "sensor.range_metres": self.sight.range_metres is not None,
        }
        for name, is_given in in_metres.items():
            if is_given and not (self.world and self.world.cell_metres):
                cure = f"add it, since {name} is in metres"
                raise BadKey(("world", "cell_metres"), f"this key is required; {cure}")
        if self.sight.range_cells(self.cell_metres) > MAX_SENSOR_CELLS:
            problem = f"it is past the limit of {MAX_SENSOR_CELLS:,} cells; use larger cells"
            raise BadKey(("sensor", "range_metres"), problem)

    def _optional_keys(self) -> Iterator[tuple[Key, str, object]]:
        yield from (((name,), name, getattr(self, name)) for name in ("world", "sensor", "problem"))
        for n, agent in enumerate(self.agents):
            for name in agent.__struct_fields__ if not agent.flight else ("radio_range", "prior"):
                yield ("agents", n, name), name, getattr(agent, name)

    def _check_agents_named(self) -> None:
        ids = {agent.id for agent in self.agents}
        for key, agent in self.radio.nodes_named():
            check_agent(agent, ids, ("radio", *key))
        for n, table in enumerate(self.problem.likelihoods if self.problem else ()):
            for m, agent in enumerate(table.agents or ()):
                check_agent(agent, ids, ("problem", "likelihoods", n, "agents", m))

    def _check_team_size(self) -> None:
        if self.inference.hypotheses == "joint" and len(self.agents) > MAX_JOINT_AGENTS:
            raise BadKey(
                ("agents",),
                f"{len(self.agents):,} agents are past the limit of {MAX_JOINT_AGENTS} for joint "
                "hypotheses, where each agent doubles the size of a belief; set "
                'inference.hypotheses to "factored"',
            )

    def _check_frame_bytes(self) -> None:
        smallest = smallest_frame_bytes(max(agent.id for agent in self.agents), self.steps)
        if self.radio.largest_frame_bytes < smallest:
            raise BadKey(
                ("radio", "frame_bytes"),
                f"{self.radio.frame_bytes} bytes cannot hold a message's header and signature; "
                f"use at least {smallest}",
            )


# The keys that each kind of hypotheses needs, and those for which it has no use.
_KEYS: dict[str, tuple[tuple[str, ...], tuple[str, ...]]] = {
    "joint": (("world", "sensor", "suspect_route"), ("prior",)),
    "factored": (("world", "sensor", "suspect_route"), ("prior",)),
    "open": (("world", "sensor"), ("prior",)),
    "named": (("problem",), ("sensor", "suspect_route", "sensor_range", "sensor_sigma")),
}
