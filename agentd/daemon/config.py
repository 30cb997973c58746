"""Reading the files that a config names, and checking that they belong together."""

import ipaddress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta
from msgspec.structs import replace
from nacl.signing import SigningKey

from agentd.common.defaults import API_PORT, BAUD, JOIN_SECONDS, PATIENCE_SECONDS
from agentd.common.documents import load_as
from agentd.common.errors import InputError
from agentd.common.log import log
from agentd.common.plugins import load_plugins
from agentd.common.schema import ConfigError, ConfigSection
from agentd.common.start_time import parse_start
from agentd.daemon.keys import load_key, load_roster, make_private
from agentd.mavlink.source import AutopilotSource, check_mavlink_support, check_source
from agentd.mission.limits import MAX_AGENTS, AgentId
from agentd.mission.model import Mission
from agentd.mission.plugins import check_plugins
from agentd.mission.spec import MissionSpec
from agentd.protocol.frames import Roster
from agentd.testbed.client import EmulatorClient, NetworkClient
from agentd.testbed.messages import Transport
from agentd.testbed.strategies import ATTACK_PLUGINS, AttackConfig, Keys
from agentd.transport.devices import Baud, check_serial_support
from agentd.transport.udp import Address

# MERGED:
# The `[link]` table, or `[own_radio]`: how frames leave a daemon, and for where.

_LINK_KEYS: dict[Transport, set[str]] = {
    "udp": {"listen", "peers", "multicast", "interface"},
    "http": {"listen", "peers"},
    "serial": {"device", "baud", "air_rate"},
}


class LinkConfig(ConfigSection, frozen=True, kw_only=True):
    transport: Transport = "udp"
    listen: str | None = None
    peers: Annotated[tuple[str, ...], Meta(max_length=MAX_AGENTS)] | None = None
    multicast: str | None = None
    interface: str | None = None
    device: str | None = None
    baud: Baud | None = None
    air_rate: Annotated[int, Meta(ge=100)] | None = None

    def __post_init__(self) -> None:
        for key in self.__struct_fields__[1:]:
            if getattr(self, key) is not None and key not in _LINK_KEYS[self.transport]:
                raise ConfigError(
                    (key,), f"the {self.transport} transport has no use for it; remove it"
                )
        if self.listen is not None:
            check_address(self.listen, "listen")
        for n, peer in enumerate(self.peers or ()):
            check_address(peer, "peers", n, needs_port=True)
        self._check_multicast()

    def check_reaches_peers(self, table: str) -> None:
        if self.transport == "serial" or self.multicast is not None:
            return
        if self.peers is None:
            other_ways = f"{table}.multicast" + " or an [emulator]" * (table == "link")
            raise ConfigError((table, "peers"), f"list the peers' addresses, or give {other_ways}")
        if self.listen is None:
            raise ConfigError((table, "listen"), "give the address to which the peers send")
        check_address(self.listen, table, "listen", needs_port=True)

    def _check_multicast(self) -> None:
        if self.multicast is None:
            if self.interface is not None:
                raise ConfigError(
                    ("interface",), "it is only for multicast; add that, or remove it"
                )
            return
        for key in "peers", "listen":
            if getattr(self, key) is not None:
                raise ConfigError((key,), "multicast has no use for it; remove one of the two")
        group = check_address(self.multicast, "multicast", needs_port=True).host
        if not _ipv4(group, "multicast").is_multicast:
            raise ConfigError(
                ("multicast",), f"{group} is not a group; use one such as 239.255.74.1"
            )
        if self.interface is not None:
            _ipv4(self.interface, "interface")


def check_address(text: str, *key: str | int, needs_port: bool = False) -> Address:
    try:
        address = Address.parse(text)
    except ValueError as error:
        raise ConfigError(key, str(error)) from None
    if needs_port and not address.port:
        raise ConfigError(key, f'"{text}" names no port; give one from 1 to 65535')
    return address


def _ipv4(text: str, key: str) -> ipaddress.IPv4Address:
    try:
        return ipaddress.IPv4Address(text)
    except ValueError:
        raise ConfigError((key,), f'expected an IPv4 address, not "{text}"') from None


# MERGED:
# The tables of a daemon's config, each checked as far as it can be without another file.

Patience = Annotated[float, Meta(ge=2, le=86_400)]
"""Seconds. The least is two of the emulator's heartbeats."""

_FIELD_LINK_KEYS = "peers", "multicast", "interface", "air_rate"
_SHORTEST_TOKEN = 16


class FeedConfig(ConfigSection, frozen=True, kw_only=True):
    address: str | None = None
    """Over a serial line there is none."""
    token: str
    join_seconds: Patience = JOIN_SECONDS
    patience_seconds: Patience = PATIENCE_SECONDS

    def __post_init__(self) -> None:
        if self.address is not None:
            check_address(self.address, "address")


class ApiConfig(ConfigSection, frozen=True, kw_only=True):
    listen: str = f"127.0.0.1:{API_PORT}"
    token: str | None = None
    """With one, programs on this machine must send it with their readings. No other machine may."""
    hosts: tuple[str, ...] | None = None
    """The names by which it is reached, besides its addresses and this machine's own name."""

    def __post_init__(self) -> None:
        check_address(self.listen, "listen")
        for n, host in enumerate(self.hosts or ()):
            try:
                Address.parse(host, API_PORT)
            except ValueError:
                raise ConfigError(
                    ("hosts", n), f'expected a name such as uav1.lan, not "{host}"'
                ) from None
        if self.token is not None and len(self.token) < _SHORTEST_TOKEN:
            raise ConfigError(("token",), f"use at least {_SHORTEST_TOKEN} random characters")


class AutopilotConfig(ConfigSection, frozen=True, kw_only=True):
    source: str
    clock: bool = True
    """Whether the steps follow its time, and not the system's."""

    def __post_init__(self) -> None:
        check_source(self.source, "source")


class DaemonConfig(ConfigSection, frozen=True, kw_only=True):
    """Paths count from the config file's own directory. With no emulator, it is for the field."""

    format: Literal[1] = 1
    agent: AgentId
    start: str | None = None
    mission: str
    roster: str
    key: str
    team_key: str | None = None
    """The file of the key that every vehicle has, with which frames are encrypted."""
    lent_keys: tuple[str, ...] | None = None
    state: str | None = None
    link: LinkConfig = LinkConfig()
    api: ApiConfig | None = None
    autopilot: AutopilotConfig | None = None
    emulator: FeedConfig | None = None
    own_radio: LinkConfig | None = None
    """In the testbed: a real link to the other real vehicles, beside the emulated air."""
    adversary: AttackConfig | None = None

    def __post_init__(self) -> None:
        if self.lent_keys and not self.adversary:
            raise ConfigError(("lent_keys",), "only an adversary has a use for them; remove them")
        if self.emulator:
            self._check_for_the_testbed(self.emulator)
        else:
            self._check_for_the_field()

    @property
    def start_ns(self) -> int | None:
        return None if self.start is None else parse_start(self.start)

    def _check_for_the_testbed(self, emulator: FeedConfig) -> None:
        if self.link.transport != "serial" and emulator.address is None:
            raise ConfigError(("emulator", "address"), "this key is required; add it")
        problem = "it is for the field, where there is no [emulator]; remove one of the two"
        if self.start is not None:
            raise ConfigError(("start",), problem)
        if self.team_key is not None:
            raise ConfigError(("team_key",), problem)
        for key in _FIELD_LINK_KEYS:
            if getattr(self.link, key) is not None:
                raise ConfigError(("link", key), problem)
        if self.own_radio:
            self.own_radio.check_reaches_peers("own_radio")

    def _check_for_the_field(self) -> None:
        if self.own_radio:
            raise ConfigError(("own_radio",), "with no [emulator], that is [link]; rename it")
        self.link.check_reaches_peers("link")
        if self.team_key is not None and self.link.transport == "serial":
            raise ConfigError(("team_key",), "it is for networks; use the radio's own encryption")
        try:
            _ = self.start_ns
        except ValueError as error:
            raise ConfigError(("start",), str(error)) from None


def load_config(path: Path) -> DaemonConfig:
    return load_as("a daemon's config", DaemonConfig, path)


# MERGED:
# Reading the files that a config names, and checking that they belong together.


@dataclass(frozen=True)
class Setup:
    """All that a daemon is given, read and checked."""

    agent: int
    mission: Mission
    roster: Roster
    key: SigningKey = field(repr=False)
    feed: EmulatorClient | None
    """None in the field."""
    attack_config: AttackConfig | None
    lent_keys: Keys = field(repr=False)
    state: Path | None
    api: ApiConfig | None
    link: LinkConfig
    config_path: Path
    start_ns: int | None
    autopilot: AutopilotSource | None = None
    follows_autopilots_clock: bool = False
    own_radio: LinkConfig | None = None
    team_key: bytes | None = field(default=None, repr=False)


def load_mission(path: Path) -> MissionSpec:
    return load_as("a mission", MissionSpec, path)


def load_setup(
    path: Path,
    device: Path | None = None,
    *,
    key: Path | None = None,
    team_key: Path | None = None,
    state: Path | None = None,
) -> Setup:
    """Each of the other arguments takes the place of the config's own."""
    config, home = load_config(path), path.parent
    mission = load_mission(home / config.mission)
    _check_plugins(config, path, mission)
    link, roster = _link(config.link, path, device), load_roster(home / config.roster)
    owners = {public_key: agent for agent, public_key in roster.agents.items()}
    lent_keys = [_private_key(home / name) for name in config.lent_keys or ()]
    if any(lent.verify_key not in owners for lent in lent_keys):
        raise InputError(f"{path}: lent_keys: one of them is not in {config.roster}")
    if team_key and config.team_key is None:
        raise InputError(f"{path} has no team_key; add it, or leave out --team-key")
    team_key = team_key or (home / config.team_key if config.team_key else None)
    state_name = config.state or (None if config.emulator else "state")
    setup = Setup(
        agent=config.agent,
        mission=Mission(mission),
        roster=roster,
        key=_private_key(key or home / config.key),
        feed=_feed(config.emulator, link) if config.emulator else None,
        attack_config=config.adversary,
        lent_keys={owners[lent.verify_key]: lent for lent in lent_keys},
        state=state or (home / state_name if state_name else None),
        api=config.api or (None if config.emulator else ApiConfig()),
        link=link,
        config_path=path,
        start_ns=config.start_ns,
        autopilot=_autopilot(config, home),
        follows_autopilots_clock=bool(config.autopilot and config.autopilot.clock),
        own_radio=config.own_radio and _link(config.own_radio, path, None, "own_radio"),
        team_key=bytes(_private_key(team_key)) if team_key else None,
    )
    if problem := _disagreement(config, setup, str(key or config.key)):
        raise InputError(f"{path}: {problem}")
    return setup


def _check_plugins(config: DaemonConfig, path: Path, mission: MissionSpec) -> None:
    load_plugins()
    try:
        if attack_config := config.adversary:
            ATTACK_PLUGINS.check(
                ("adversary", "attack"), attack_config.attack, attack_config.parameters
            )
        path = path.parent / config.mission
        check_plugins(mission)
    except ConfigError as error:
        raise InputError(f"{path}: {error}") from None


def _private_key(path: Path) -> SigningKey:
    key = load_key(path)
    if make_private(path):
        reason = "other users could read it until now; make a new key if any of them may have"
        log.warning("key made private", file=str(path), reason=reason)
    return key


def _autopilot(config: DaemonConfig, home: Path) -> AutopilotSource | None:
    if config.autopilot is None:
        return None
    check_mavlink_support()
    return AutopilotSource.parse(config.autopilot.source).resolved_in(home)


def _link(link: LinkConfig, path: Path, device: Path | None, table: str = "link") -> LinkConfig:
    """With the serial port's path made whole."""
    if link.transport != "serial":
        if device:
            raise InputError(f"{path}: link.transport is {link.transport}; leave out --device")
        return link
    check_serial_support()
    if device is None:
        if link.device is None:
            other_way = ", or with --device" * (table == "link")
            raise InputError(f"{path}: {table}.device: name the serial port here{other_way}")
        device = path.parent / link.device
    return replace(link, device=str(device), baud=link.baud or BAUD)


def _feed(emulator: FeedConfig, link: LinkConfig) -> EmulatorClient:
    waits = emulator.join_seconds, emulator.patience_seconds
    if link.device and link.baud:
        from agentd.testbed.serial_client import SerialClient

        return SerialClient(Path(link.device), link.baud, emulator.token, *waits)
    assert emulator.address is not None
    listen = Address.parse(link.listen) if link.listen else None
    return NetworkClient(
        Address.parse(emulator.address), emulator.token, link.transport, listen, *waits
    )


def _disagreement(config: DaemonConfig, setup: Setup, key_file: str) -> str | None:
    """How files that are each valid fail to belong together."""
    ids, named = list(setup.mission.ids), {setup.agent}
    if setup.attack_config:
        named |= {*setup.attack_config.accuse, *(agent for agent, _ in setup.attack_config.truth)}
    if unknown := named.difference(ids):
        return f"there is no agent {min(unknown)} in {config.mission}, whose agents are {ids}"
    if (attack_config := setup.attack_config) and (problem := setup.mission.spec.problem):
        names = attack_config.true_hypothesis, attack_config.claim or attack_config.true_hypothesis
        if any(name not in problem.hypotheses for name in names):
            return f"adversary: true_hypothesis and claim must be hypotheses of {config.mission}"
    if (listed := sorted(setup.roster.agents)) != ids:
        return f"{config.roster} lists agents {listed}, but the mission's are {ids}"
    if config.link.peers == () and len(ids) > 1:
        return "link.peers: it is empty, so nobody would hear this vehicle; list their addresses"
    spec = setup.mission.spec
    if config.autopilot and not config.emulator and spec.world and not spec.earth:
        return f"autopilot: {config.mission} does not say where its grid is; add world.origin"
    if setup.team_key and SigningKey(setup.team_key).verify_key in (
        *setup.roster.agents.values(),
        setup.roster.operator,
    ):
        return f"team_key: {config.roster} lists that key, so it may not be shared; make another"
    if setup.roster.agents[setup.agent] != setup.key.verify_key:
        return f"{key_file} is not the key that {config.roster} lists for agent {setup.agent}"
    return None
