"""A network of plain nodes: its file, and the motion and the links that follow from it.

It is to plain UDP programs what a scenario and its `World` are to daemons. A node's position
follows from the step alone, and never from how long the host took.
"""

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
from agentd.common.geometry import LocalFrame, Points, Position, point_array
from agentd.common.schema import ConfigError, ConfigSection, Document, Key, build
from agentd.daemon.config import check_address
from agentd.mavlink.source import AutopilotSource, check_source
from agentd.mission.coverage import Terrain
from agentd.mission.limits import (
    MAX_AGENTS,
    AgentId,
    CellMetres,
    RadioRange,
    Seconds,
    check_agent,
    check_distinct,
)
from agentd.mission.radio import RadioSpec
from agentd.mission.spec import WorldSpec
from agentd.mission.trajectory import TimedPosition, Trajectory
from agentd.transport.link import Address
from radio_emulator.events import Coordinate, Event, OrderEvent, Point, Timeline
from radio_emulator.radio.propagation import Impairments, Topology
from radio_emulator.scenario_file import RadioTable, extract, inline_links
from radio_emulator.server.autopilots import AutopilotPositions
from radio_emulator.web.control import ControlConfig


class NodeSpec(ConfigSection, frozen=True, kw_only=True):
    """One entry of `[[nodes]]`."""

    id: AgentId
    port: Annotated[int, Meta(ge=0, le=65_535)] = 0
    program: str | None = None
    """Only this address may send as the node. Without one, the first to send claims the node."""
    deliver_to: str | None = None
    """The address of a program that listens elsewhere than it sends from."""
    position: Point | None = None
    route: Annotated[tuple[Point, ...], Meta(min_length=1)] | None = None
    speed: Annotated[float, Meta(gt=0, le=1_000_000)] | None = None
    radio_range: RadioRange | None = None
    autopilot: str | None = None

    def __post_init__(self) -> None:
        for key in ("program", "deliver_to"):
            if (address := getattr(self, key)) is not None:
                check_address(address, key)
        if self.autopilot is not None:
            check_source(self.autopilot, "autopilot")
            if self.position or self.route:
                problem = "it says where the node is; remove one of the two"
                raise ConfigError(("autopilot",), problem)
        if self.position and self.route:
            problem = "a route starts at its first waypoint; remove one of them"
            raise ConfigError(("position",), problem)
        if self.route and not self.speed:
            raise ConfigError(("speed",), "a route needs it, in cells a second; add it")
        if self.speed and not self.route:
            raise ConfigError(("speed",), "it is for a route; add one, or remove it")


class _WorldTable(WorldSpec, frozen=True, kw_only=True):
    """A mission's `[world]`, except that the size is only what the page shows at first."""

    cell_metres: CellMetres = 1.0


class Network(ConfigSection, frozen=True, kw_only=True, dict=True):
    """The whole file. Its paths are relative to its own directory."""

    format: Literal[1] = 1
    name: str
    seed: Seed = 0
    steps: Annotated[int, Meta(ge=1, le=2**40)] | None = None
    step_seconds: Annotated[float, Meta(ge=0.01, le=86_400)] = 0.1
    host: str = "127.0.0.1"
    motion: str | None = None
    pcap: str | None = None
    links_csv: str | None = None
    world: _WorldTable = _WorldTable()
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
        # Each node that takes any free port is given a negative number of its own.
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

    def create_autopilots(self, home: Path) -> AutopilotPositions:
        sources = {
            node.id: AutopilotSource.parse(node.autopilot).resolved_in(home)
            for node in self.nodes
            if node.autopilot
        }
        world = self.world
        frame = LocalFrame(world.origin, world.cell_metres) if world.origin else None
        return AutopilotPositions(sources, frame, world.cell_metres, self.step_seconds)


def build_network(document: Document, path: Path) -> Network:
    """Return the network in a document that was read from that path."""
    document.setdefault("name", path.stem.encode(errors="replace").decode())
    radio = document.get("radio")
    inputs = [path.name, radio.get("links") if isinstance(radio, dict) else None]
    inline_links(document, path.parent)
    try:
        network = build(Network, document)
        logs = [check_source(node.autopilot).location for node in network.nodes if node.autopilot]
        _check_outputs(network, path.parent, [*inputs, network.motion, *logs])
    except ConfigError as error:
        raise InputError(f"{path}: {error}") from None
    return network


def _check_outputs(network: Network, home: Path, inputs: list[object]) -> None:
    """Refuse a capture that would overwrite an input, or the other capture."""
    taken = [real_path(home / name) for name in inputs if isinstance(name, str)]
    for key in ("pcap", "links_csv"):
        if (name := getattr(network, key)) is not None:
            if (place := real_path(home / name)) in taken:
                raise ConfigError((key,), f"this would overwrite {name}; name another file")
            taken.append(place)


class _MotionRow(ConfigSection, frozen=True, kw_only=True):
    seconds: Seconds
    node: AgentId
    x: Coordinate
    y: Coordinate


class NetworkWorld:
    """The position of every node at each step, and the topology over those positions.

    The trajectories are kept in cells. In metres, rounding could take a node that is exactly at the
    edge of a radio's range outside it.
    """

    def __init__(self, network: Network, home: Path) -> None:
        self._nodes = [node.id for node in network.nodes]
        self._timeline = Timeline(network.events)
        self._step_ns = round(network.step_seconds * 1e9)
        self._trajectories = {n.id: path for n in network.nodes if (path := _own_trajectory(n))}
        if network.motion is not None:
            self._trajectories |= self._read_trajectories(home / network.motion)
        self._cached_positions = lru_cache(maxsize=16)(self._locate)
        radio = extract(RadioSpec, network.radio)
        terrain = Terrain(network.world.obstacles or ())
        cell_metres = network.world.cell_metres
        self.topology = Topology(
            radio,
            extract(Impairments, network.radio),
            {n.id: radio.coverage(n.radio_range, terrain, cell_metres) for n in network.nodes},
            lambda step: self._cached_positions(step, self._timeline.revision),
            self._step_ns,
            timeline=self._timeline,
            cell_metres=cell_metres,
            seed=network.seed,
        )

    def _locate(self, step: int, revision: int) -> Points:
        """Return the positions as a step opens. `revision` is only a part of the cache's key."""
        seconds = max(0, step - 1) * self._step_ns / 1e9
        return point_array(self._point_of(n, step, seconds) for n in self._nodes).astype(np.float64)

    def _point_of(self, node: int, step: int, seconds: float) -> Point | None:
        if placement := self._timeline.placement_of(node, step):
            return placement.to
        position = self._trajectories[node].at(seconds) if node in self._trajectories else None
        return position[:2] if position else None

    def _read_trajectories(self, path: Path) -> dict[int, Trajectory]:
        fixes: dict[int, dict[float, Point]] = defaultdict(dict)
        for fix in read_csv(_MotionRow, path):
            if fixes[fix.node].setdefault(fix.seconds, (fix.x, fix.y)) != (fix.x, fix.y):
                problem = f"node {fix.node} is in two places at {fix.seconds:g} s"
                raise InputError(f"{path}: {problem}; remove one row")
        if unknown := fixes.keys() - set(self._nodes):
            raise InputError(f"{path}: there is no node {min(unknown)}; add it to [[nodes]]")
        if twice := fixes.keys() & self._trajectories.keys():
            raise InputError(f"{path}: node {min(twice)} has a position or route too; remove one")
        return {node: _trajectory_through(points) for node, points in fixes.items()}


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
