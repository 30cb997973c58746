"""A daemon's config file, and the files that it names. See docs/daemons.md."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta
from nacl.signing import SigningKey

from agentd.attacks import Orders
from agentd.defaults import JOIN_SECONDS, PATIENCE_SECONDS
from agentd.documents.files import load
from agentd.documents.schema import BadKey, Table
from agentd.errors import InputError
from agentd.feeds.emulator import EmulatorFeed
from agentd.keys import load_key, load_roster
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

    def __post_init__(self) -> None:
        if self.listen is not None:
            check_address(self.listen, "listen")


class FeedConfig(Table, frozen=True, kw_only=True):
    address: str
    token: str
    join_seconds: Patience = JOIN_SECONDS
    patience_seconds: Patience = PATIENCE_SECONDS

    def __post_init__(self) -> None:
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


@dataclass(frozen=True)
class Setup:
    """All that a daemon is given, read and checked."""

    agent: int
    mission: Mission
    roster: Roster
    key: SigningKey
    feed: EmulatorFeed
    orders: Orders | None


def load_setup(path: Path) -> Setup:
    config, home = load(DaemonConfig, path), path.parent
    link, emulator = config.link, config.emulator
    setup = Setup(
        agent=config.agent,
        mission=Mission(load(MissionSpec, home / config.mission)),
        roster=load_roster(home / config.roster),
        key=load_key(home / config.key),
        feed=EmulatorFeed(
            address=Address.parse(emulator.address),
            token=emulator.token,
            transport=link.transport,
            listen=Address.parse(link.listen) if link.listen else None,
            join_seconds=emulator.join_seconds,
            patience_seconds=emulator.patience_seconds,
        ),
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
