"""Where each node is. It follows from the step alone, and never from how long the host took."""

import itertools
import math
from collections import defaultdict
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from msgspec import Meta

from agentd.agent.attack_config import Seed
from agentd.common.csv_input import read_csv
from agentd.common.errors import InputError
from agentd.common.files import real_path
from agentd.common.geometry import LocalFrame, Place, Points, Position, point_array
from agentd.common.schema import ConfigError, ConfigSection, Document, Key, build
from agentd.daemon.config import check_address
from agentd.mavlink.source import check_source
from agentd.mission.coverage import Obstacles
from agentd.mission.limits import (
    MAX_AGENTS,
    AgentId,
    CellMetres,
    GridSide,
    RadioRange,
    Seconds,
    check_agent,
    check_distinct,
)
from agentd.mission.trajectory import TimedPosition, Trajectory
from agentd.transport.link import Address
from radio_emulator.events import Coordinate, Event, OrderEvent, Point, Timeline
from radio_emulator.scenario_file import RadioTable, inline_links
from radio_emulator.web.control import ControlConfig

# MERGED:
# The file from which the emulator starts alone: nodes, their motion, and a radio.


class NodeSpec(ConfigSection, frozen=True, kw_only=True):
    id: AgentId
    port: Annotated[int, Meta(ge=0, le=65_535)] = 0
    program: str | None = None
    """The only address that may send as this node. Without one, the first that does."""
    deliver_to: str | None = None
    """For a program that listens elsewhere than it sends from."""
    position: Point | None = None
    route: Annotated[tuple[Point, ...], Meta(min_length=1)] | None = None
    speed: Annotated[float, Meta(gt=0, le=1_000_000)] | None = None
    radio_range: RadioRange | None = None
    autopilot: str | None = None

    def __post_init__(self) -> None:
        for key in "program", "deliver_to":
            if (address := getattr(self, key)) is not None:
                check_address(address, key)
        if self.autopilot is not None:
            check_source(self.autopilot, "autopilot")
            if self.position or self.route:
                raise ConfigError(
                    ("autopilot",), "it says where the node is; remove one of the two"
                )
        if self.position and self.route:
            raise ConfigError(
                ("position",), "a route starts at its first waypoint; remove one of them"
            )
        if self.route and not self.speed:
            raise ConfigError(("speed",), "a route needs it, in cells a second; add it")
        if self.speed and not self.route:
            raise ConfigError(("speed",), "it is for a route; add one, or remove it")


class GroundSpec(ConfigSection, frozen=True, kw_only=True):
    size: tuple[GridSide, GridSide] | None = None
    """Only what the page shows at first. Nodes may leave it."""
    cell_metres: CellMetres = 1.0
    origin: Place | None = None
    obstacles: Obstacles = ()

    @property
    def local_frame(self) -> LocalFrame | None:
        return self.origin and LocalFrame(self.origin, self.cell_metres)


class Network(ConfigSection, frozen=True, kw_only=True, dict=True):
    """Paths count from the file's own directory."""

    format: Literal[1] = 1
    name: str
    seed: Seed = 0
    steps: Annotated[int, Meta(ge=1, le=2**40)] | None = None
    step_seconds: Annotated[float, Meta(ge=0.01, le=86_400)] = 0.1
    host: str = "127.0.0.1"
    motion: str | None = None
    pcap: str | None = None
    links_csv: str | None = None
    world: GroundSpec = GroundSpec()
    radio: RadioTable
    control: ControlConfig = ControlConfig()
    nodes: Annotated[tuple[NodeSpec, ...], Meta(min_length=1, max_length=MAX_AGENTS)]
    events: tuple[Event, ...] = ()

    def __post_init__(self) -> None:
        try:
            Address.parse(str(Address(self.host.strip("[]"), 0)))
        except ValueError:
            raise ConfigError(("host",), f'"{self.host}" is not a name or an IP address') from None
        check_distinct([node.id for node in self.nodes], "nodes", "id")
        check_distinct([node.port or -n - 1 for n, node in enumerate(self.nodes)], "nodes", "port")
        for key, node_id in self.radio.named_nodes():
            check_agent(node_id, self.ids, ("radio", *key))
        for n, node in enumerate(self.nodes):
            if node.radio_range is not None:
                self.radio.check_own_range(("nodes", n, "radio_range"))
        for n, event in enumerate(self.events):
            self.check_event(event, ("events", n))

    @cached_property
    def ids(self) -> set[int]:
        return {node.id for node in self.nodes}

    def check_event(self, event: Event, key: Key) -> None:
        event.check_nodes(self.ids, key)
        if isinstance(event, OrderEvent):
            raise ConfigError((*key, "action"), "nobody judges a plain node; remove it")


def build_network(document: Document, path: Path) -> Network:
    """From what was read at that path."""
    document.setdefault("name", path.stem.encode(errors="replace").decode())
    radio = document.get("radio")
    inputs = [path.name, radio.get("links") if isinstance(radio, dict) else None]
    inline_links(document, path.parent)
    try:
        network = build(Network, document)
        _check_outputs(network, path.parent, [*inputs, network.motion, *_logs(network)])
    except ConfigError as error:
        raise InputError(f"{path}: {error}") from None
    return network


def _logs(network: Network) -> list[str]:
    return [check_source(node.autopilot).location for node in network.nodes if node.autopilot]


def _check_outputs(network: Network, home: Path, inputs: list[object]) -> None:
    taken = [real_path(home / name) for name in inputs if isinstance(name, str)]
    for key in "pcap", "links_csv":
        if (name := getattr(network, key)) is not None:
            if (place := real_path(home / name)) in taken:
                raise ConfigError((key,), f"this would overwrite {name}; name another file")
            taken.append(place)


# MERGED:
# Where each node is. It follows from the step alone, and never from how long the host took.


class Fix(ConfigSection, frozen=True, kw_only=True):
    """A row of the motion file."""

    seconds: Seconds
    node: AgentId
    x: Coordinate
    y: Coordinate


class Motion:
    """Where every node is at each step, by its trajectory unless an event has placed it.

    The trajectories are kept in cells. In metres, rounding could take a node that is exactly at the
    edge of a radio's range outside it.
    """

    def __init__(self, network: Network, home: Path, timeline: Timeline) -> None:
        self._nodes, self._timeline = [node.id for node in network.nodes], timeline
        self._step_ns = round(network.step_seconds * 1e9)
        self._trajectories = {
            node.id: track for node in network.nodes if (track := _own_trajectory(node))
        }
        if network.motion is not None:
            self._trajectories |= self._read_trajectories(home / network.motion)
        self._located = lru_cache(maxsize=16)(self._locate)

    def positions(self, step: int) -> Points:
        """As that step opens."""
        return self._located(step, self._timeline.revision)

    def _locate(self, step: int, revision: int) -> Points:
        """`revision` is only a part of the cache's key."""
        seconds = max(0, step - 1) * self._step_ns / 1e9
        return point_array(self._point_of(n, step, seconds) for n in self._nodes).astype(np.float64)

    def _point_of(self, node: int, step: int, seconds: float) -> Point | None:
        if placement := self._timeline.placement_of(node, step):
            return placement.to
        position = self._trajectories[node].at(seconds) if node in self._trajectories else None
        return position[:2] if position else None

    def _read_trajectories(self, path: Path) -> dict[int, Trajectory]:
        fixes: dict[int, dict[float, Point]] = defaultdict(dict)
        for fix in read_csv(Fix, path):
            if fixes[fix.node].setdefault(fix.seconds, (fix.x, fix.y)) != (fix.x, fix.y):
                problem = f"node {fix.node} is in two places at {fix.seconds:g} s"
                raise InputError(f"{path}: {problem}; remove one row")
        if strangers := fixes.keys() - set(self._nodes):
            raise InputError(f"{path}: there is no node {min(strangers)}; add it to [[nodes]]")
        if twice := fixes.keys() & self._trajectories.keys():
            raise InputError(f"{path}: node {min(twice)} has a position or route too; remove one")
        return {node: _trajectory_through(its_own) for node, its_own in fixes.items()}


def _trajectory_through(points: dict[float, Point], repeats: bool = False) -> Trajectory:
    fixes = [TimedPosition(seconds, Position(*points[seconds])) for seconds in sorted(points)]
    return Trajectory(fixes, repeats=repeats)


def _own_trajectory(node: NodeSpec) -> Trajectory | None:
    if not (node.route and node.speed):
        return _trajectory_through({0.0: node.position}) if node.position else None
    lap = [*node.route, node.route[0]]
    legs = (math.dist(*leg) / node.speed for leg in itertools.pairwise(lap))
    times = itertools.accumulate(legs, initial=0.0)
    return _trajectory_through(dict(zip(times, lap, strict=True)), repeats=True)
