"""The file from which the emulator starts alone: nodes, their motion, and a radio."""

from functools import cached_property
from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta

from agentd.attacks.config import Seed
from agentd.basics.errors import InputError
from agentd.common.files import real_path
from agentd.config import check_address
from agentd.documents.schema import BadKey, Document, Key, Table, build
from agentd.links.link import Address
from agentd.mavlink.source import check_source
from agentd.mission.geography.earth import Earth, Place
from agentd.mission.geography.terrain import Obstacles
from agentd.mission.limits import (
    MAX_AGENTS,
    AgentId,
    CellMetres,
    GridSide,
    RadioRange,
    check_agent,
    check_distinct,
)
from radio_emulator.air.radio import EmulatedRadio
from radio_emulator.control.config import ControlConfig
from radio_emulator.scenario_file import inline_links
from radio_emulator.truth.events import EventSpec, Point


class NodeSpec(Table, frozen=True, kw_only=True):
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
                raise BadKey(("autopilot",), "it says where the node is; remove one of the two")
        if self.position and self.route:
            raise BadKey(("position",), "a route starts at its first waypoint; remove one of them")
        if self.route and not self.speed:
            raise BadKey(("speed",), "a route needs it, in cells a second; add it")
        if self.speed and not self.route:
            raise BadKey(("speed",), "it is for a route; add one, or remove it")


class GroundSpec(Table, frozen=True, kw_only=True):
    size: tuple[GridSide, GridSide] | None = None
    """Only what the page shows at first. Nodes may leave it."""
    cell_metres: CellMetres = 1.0
    origin: Place | None = None
    obstacles: Obstacles = ()

    @property
    def earth(self) -> Earth | None:
        return self.origin and Earth(self.origin, self.cell_metres)


class Network(Table, frozen=True, kw_only=True, dict=True):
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
    radio: EmulatedRadio
    control: ControlConfig = ControlConfig()
    nodes: Annotated[tuple[NodeSpec, ...], Meta(min_length=1, max_length=MAX_AGENTS)]
    events: tuple[EventSpec, ...] = ()

    def __post_init__(self) -> None:
        try:
            Address.parse(str(Address(self.host.strip("[]"), 0)))
        except ValueError:
            raise BadKey(("host",), f'"{self.host}" is not a name or an IP address') from None
        check_distinct([node.id for node in self.nodes], "nodes", "id")
        check_distinct([node.port or -n - 1 for n, node in enumerate(self.nodes)], "nodes", "port")
        for key, node_id in self.radio.nodes_named():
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
            raise BadKey((*key, "action"), "nobody judges a plain node; remove it")


def build_network(document: Document, path: Path) -> Network:
    """From what was read at that path."""
    document.setdefault("name", path.stem.encode(errors="replace").decode())
    radio = document.get("radio")
    inputs = [path.name, radio.get("links") if isinstance(radio, dict) else None]
    inline_links(document, path.parent)
    try:
        network = build(Network, document)
        _check_outputs(network, path.parent, [*inputs, network.motion, *_logs(network)])
    except BadKey as error:
        raise InputError(f"{path}: {error}") from None
    return network


def _logs(network: Network) -> list[str]:
    return [check_source(node.autopilot).where for node in network.nodes if node.autopilot]


def _check_outputs(network: Network, home: Path, inputs: list[object]) -> None:
    taken = [real_path(home / name) for name in inputs if isinstance(name, str)]
    for key in "pcap", "links_csv":
        if (name := getattr(network, key)) is not None:
            if (place := real_path(home / name)) in taken:
                raise BadKey((key,), f"this would overwrite {name}; name another file")
            taken.append(place)
