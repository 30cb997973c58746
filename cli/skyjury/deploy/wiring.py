"""How each vehicle reaches its peers and its autopilot, by the flags of `deploy systemd`."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from agentd.basics.defaults import API_PORT, BAUD, LINK_PORT, MULTICAST
from agentd.basics.errors import InputError
from agentd.config import LinkConfig
from agentd.links.link import Address
from agentd.mavlink.source import Source
from agentd.wire.testbed import Transport
from radio_emulator.scenario import Scenario
from skyjury.assignments import by_agent

_DEVICE = re.compile(r"/dev/[\w./:+-]+", re.ASCII)  # nothing that a unit file would interpret


@dataclass(frozen=True)
class FieldOptions:
    transport: Transport = "udp"
    addresses: Sequence[str] = ()
    """Each `AGENT=HOST`. With none, UDP is multicast."""
    device: str | None = None
    baud: int | None = None
    roster: Path | None = None
    start: str | None = None
    autopilot: str | None = None


def links_of(scenario: Scenario, options: FieldOptions) -> dict[int, LinkConfig]:
    ids = scenario.mission.ids
    if options.transport == "serial":
        return dict.fromkeys(ids, _serial_link(options))
    if options.device or options.baud:
        raise InputError("--device and --baud need --transport serial; add that, or remove them")
    if options.transport == "udp" and not options.addresses:
        return dict.fromkeys(ids, LinkConfig(multicast=MULTICAST))
    places = _places(options.addresses, ids)
    if options.transport == "http" and any(p.port == API_PORT for p in places.values()):
        raise InputError(f"--address: port {API_PORT} is the API's; give the link another")
    return {
        agent: LinkConfig(
            transport=options.transport,
            listen=str(Address("::" if ":" in own.host else "0.0.0.0", own.port)),
            peers=tuple(str(place) for peer, place in places.items() if peer != agent),
        )
        for agent, own in places.items()
    }


def _serial_link(options: FieldOptions) -> LinkConfig:
    if options.addresses:
        raise InputError("--address is of no use to a serial radio; remove it")
    if not _DEVICE.fullmatch(options.device or ""):
        raise InputError("--device: name the radio's port on the vehicles, as in /dev/ttyUSB0")
    return LinkConfig(transport="serial", device=options.device, baud=options.baud or BAUD)


def autopilot_of(options: FieldOptions, scenario: Scenario) -> Source | None:
    if options.autopilot is None:
        return None
    try:
        source = Source.parse(options.autopilot)
        if source.kind == "log" or (
            source.kind == "serial" and not _DEVICE.fullmatch(source.where)
        ):
            raise ValueError("name a port on the vehicles, as in udpin:14560 or /dev/ttyAMA0")
        if source.where == options.device:
            raise ValueError("that is the radio's port too")
        if scenario.world and not scenario.earth:
            raise ValueError("the scenario does not say where its grid is; add world.origin")
    except ValueError as error:
        raise InputError(f"--autopilot {options.autopilot}: {error}") from None
    return source


def _places(texts: Sequence[str], ids: Sequence[int]) -> dict[int, Address]:
    form, taken = "AGENT=HOST or AGENT=HOST:PORT", set()

    def parse(host: str) -> Address:
        try:
            place = Address.parse(host, LINK_PORT)
        except ValueError:
            place = None
        if not (place and place.port):
            raise ValueError(f"expected {form}")
        if place in taken:
            raise ValueError("two agents have that address; give each its own")
        taken.add(place)
        return place

    places = by_agent("--address", texts, form, parse)
    if sorted(places) != list(ids):
        raise InputError(f"give --address AGENT=HOST for each of agents {list(ids)}, and no other")
    return dict(sorted(places.items()))
