"""Where each node is. It follows from the step alone, and never from how long the host took."""

import itertools
import math
from collections import defaultdict
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Annotated, Literal, NamedTuple

import numpy as np
from msgspec import Meta
from numpy.typing import NDArray

from agentd.agent.attack_config import Seed
from agentd.common.csv_input import read_csv
from agentd.common.errors import InputError
from agentd.common.files import real_path
from agentd.common.geometry import LocalFrame, Place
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
from agentd.transport.link import Address
from radio_emulator.events import UNKNOWN_PLACE, Coordinate, EventSpec, Point, Timeline
from radio_emulator.radio.propagation import Points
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
    events: tuple[EventSpec, ...] = ()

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

    def check_event(self, event: EventSpec, key: Key) -> None:
        event.check_nodes(self.ids, key)
        if event.is_order:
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


class Track(NamedTuple):
    """Straight from each point to the next. Nowhere before the first, and still after the last."""

    seconds: NDArray[np.float64]
    xs: NDArray[np.float64]
    ys: NDArray[np.float64]
    repeats: bool = False

    @classmethod
    def through(cls, fixes: dict[float, Point], repeats: bool = False) -> "Track":
        seconds, xs, ys = np.array([(at, *fixes[at]) for at in sorted(fixes)], float).T.copy()
        return cls(seconds, xs, ys, repeats and len(fixes) > 1)

    def at(self, seconds: float) -> Point:
        if self.repeats:
            seconds %= self.seconds[-1]
        x, y = (np.interp(seconds, self.seconds, axis, math.nan) for axis in (self.xs, self.ys))
        return float(x), float(y)


class Motion:
    def __init__(self, network: Network, home: Path, timeline: Timeline) -> None:
        self._nodes, self._timeline = [node.id for node in network.nodes], timeline
        self._step_ns = round(network.step_seconds * 1e9)
        self._tracks = {node.id: track for node in network.nodes if (track := _own_track(node))}
        if network.motion is not None:
            self._tracks |= self._read_tracks(home / network.motion)
        self._located = lru_cache(maxsize=16)(self._locate)

    def positions(self, step: int) -> Points:
        """As that step opens."""
        return self._located(step, self._timeline.revision)

    def _locate(self, step: int, revision: int) -> Points:
        """`revision` is only a part of the cache's key."""
        seconds, tracks = max(0, step - 1) * self._step_ns / 1e9, self._tracks
        places = [
            self._timeline.place_of(node, step)
            or (tracks[node].at(seconds) if node in tracks else UNKNOWN_PLACE)
            for node in self._nodes
        ]
        return np.array(places, dtype=np.float64)

    def _read_tracks(self, path: Path) -> dict[int, Track]:
        fixes: dict[int, dict[float, Point]] = defaultdict(dict)
        for fix in read_csv(Fix, path):
            if fixes[fix.node].setdefault(fix.seconds, (fix.x, fix.y)) != (fix.x, fix.y):
                problem = f"node {fix.node} is in two places at {fix.seconds:g} s"
                raise InputError(f"{path}: {problem}; remove one row")
        if strangers := fixes.keys() - set(self._nodes):
            raise InputError(f"{path}: there is no node {min(strangers)}; add it to [[nodes]]")
        if twice := fixes.keys() & self._tracks.keys():
            raise InputError(f"{path}: node {min(twice)} has a position or route too; remove one")
        return {node: Track.through(its_own) for node, its_own in fixes.items()}


def _own_track(node: NodeSpec) -> Track | None:
    if not (node.route and node.speed):
        return Track.through({0.0: node.position}) if node.position else None
    lap = [*node.route, node.route[0]]
    legs = (math.dist(*leg) / node.speed for leg in itertools.pairwise(lap))
    times = itertools.accumulate(legs, initial=0.0)
    return Track.through(dict(zip(times, lap, strict=True)), repeats=True)
