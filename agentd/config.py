"""A daemon's config file, and the files that it names. See docs/daemons.md."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta
from nacl.signing import SigningKey

from agentd.attacks import Orders
from agentd.defaults import BAUD, JOIN_SECONDS, PATIENCE_SECONDS
from agentd.documents.files import load
from agentd.documents.schema import BadKey, Table
from agentd.errors import InputError
from agentd.feeds.emulator import EmulatorFeed
from agentd.feeds.testbed import TestbedFeed
from agentd.keys import load_key, load_roster
from agentd.links.devices import Baud, check_serial_support
from agentd.links.link import Address
from agentd.mission.model import Mission
from agentd.mission.spec import AgentId, MissionSpec
from agentd.wire.signing import Roster
from agentd.wire.testbed import Transport

Patience = Annotated[float, Meta(ge=2, le=86_400)]
"""Seconds. The least is two of the emulator's heartbeats."""


class LinkConfig(Table, frozen=True, kw_only=True):
    transport: Transport = "udp"
    listen: str | None = None
    device: str | None = None
    baud: Baud | None = None

    def __post_init__(self) -> None:
        if self.listen is not None:
            check_address(self.listen, "listen")
        for key in ("listen",) if self.transport == "serial" else ("device", "baud"):
            if getattr(self, key) is not None:
                raise BadKey((key,), f"the {self.transport} transport has no use for it; remove it")


class FeedConfig(Table, frozen=True, kw_only=True):
    address: str | None = None
    """Over a serial line there is none."""
    token: str
    join_seconds: Patience = JOIN_SECONDS
    patience_seconds: Patience = PATIENCE_SECONDS

    def __post_init__(self) -> None:
        if self.address is not None:
            check_address(self.address, "address")


class DaemonConfig(Table, frozen=True, kw_only=True):
    """Paths count from the config file's own directory."""

    format: Literal[1] = 1
    agent: AgentId
    mission: str
    roster: str
    key: str
    link: LinkConfig = LinkConfig()
    emulator: FeedConfig
    adversary: Orders | None = None

    def __post_init__(self) -> None:
        if self.link.transport != "serial" and self.emulator.address is None:
            raise BadKey(("emulator", "address"), "this key is required; add it")


@dataclass(frozen=True)
class Setup:
    """All that a daemon is given, read and checked."""

    agent: int
    mission: Mission
    roster: Roster
    key: SigningKey
    feed: TestbedFeed
    orders: Orders | None


def load_setup(path: Path, device: Path | None = None) -> Setup:
    """`device` takes the place of the config's `link.device`."""
    config, home = load(DaemonConfig, path), path.parent
    if device and config.link.transport != "serial":
        raise InputError(f"{path}: link.transport is {config.link.transport}; leave out --device")
    serial = config.link.transport == "serial"
    setup = Setup(
        agent=config.agent,
        mission=Mission(load(MissionSpec, home / config.mission)),
        roster=load_roster(home / config.roster),
        key=load_key(home / config.key),
        feed=_bridge_feed(config, path, device) if serial else _network_feed(config),
        orders=config.adversary,
    )
    if problem := _disagreement(config, setup):
        raise InputError(f"{path}: {problem}")
    return setup


def check_address(text: str, key: str) -> None:
    try:
        Address.parse(text)
    except ValueError as error:
        raise BadKey((key,), str(error)) from None


def _network_feed(config: DaemonConfig) -> TestbedFeed:
    link, emulator = config.link, config.emulator
    assert emulator.address is not None
    return EmulatorFeed(
        address=Address.parse(emulator.address),
        token=emulator.token,
        transport=link.transport,
        listen=Address.parse(link.listen) if link.listen else None,
        join_seconds=emulator.join_seconds,
        patience_seconds=emulator.patience_seconds,
    )


def _bridge_feed(config: DaemonConfig, path: Path, device: Path | None) -> TestbedFeed:
    check_serial_support()
    from agentd.feeds.bridge import BridgeFeed

    link, emulator = config.link, config.emulator
    if device is None:
        if link.device is None:
            raise InputError(f"{path}: link.device: name the serial port here, or with --device")
        device = path.parent / link.device
    return BridgeFeed(
        device=device,
        baud=link.baud or BAUD,
        token=emulator.token,
        join_seconds=emulator.join_seconds,
        patience_seconds=emulator.patience_seconds,
    )


def _disagreement(config: DaemonConfig, setup: Setup) -> str | None:
    """How files that are each valid fail to belong together."""
    ids, named = list(setup.mission.ids), {setup.agent}
    if setup.orders:
        named |= {*setup.orders.accuse, *(agent for agent, _ in setup.orders.truth)}
    if unknown := named.difference(ids):
        return f"there is no agent {min(unknown)} in {config.mission}, whose agents are {ids}"
    if sorted(setup.roster) != ids:
        return f"{config.roster} lists agents {sorted(setup.roster)}, but the mission's are {ids}"
    if setup.roster[setup.agent] != setup.key.verify_key:
        return f"{config.key} is not the key that {config.roster} lists for agent {setup.agent}"
    return None
