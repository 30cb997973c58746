"""Reading the files that a config names, and checking that they belong together."""

from dataclasses import dataclass, field
from pathlib import Path

import structlog
from msgspec.structs import replace
from nacl.signing import SigningKey

from agentd.attacks.config import AttackConfig, Keys
from agentd.basics.defaults import BAUD
from agentd.basics.errors import InputError
from agentd.config.link import LinkConfig
from agentd.config.tables import ApiConfig, DaemonConfig, FeedConfig, load_config
from agentd.documents.kinds import load_as
from agentd.documents.schema import BadKey
from agentd.feeds.emulator import EmulatorFeed
from agentd.feeds.testbed import TestbedFeed
from agentd.keys import load_key, load_roster, make_private
from agentd.links.devices import check_serial_support
from agentd.links.link import Address
from agentd.mavlink.source import Source, check_mavlink_support
from agentd.mission.model import Mission
from agentd.mission.plugins import check_plugins
from agentd.mission.spec import MissionSpec
from agentd.runtime.plugins import load_plugins
from agentd.strategies import OWN_ATTACKS
from agentd.wire.signing import Roster


@dataclass(frozen=True)
class Setup:
    """All that a daemon is given, read and checked."""

    agent: int
    mission: Mission
    roster: Roster
    key: SigningKey = field(repr=False)
    feed: TestbedFeed | None
    """None in the field."""
    attack_config: AttackConfig | None
    lent_keys: Keys = field(repr=False)
    state: Path | None
    api: ApiConfig | None
    link: LinkConfig
    config_path: Path
    start_ns: int | None
    autopilot: Source | None = None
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
            OWN_ATTACKS.check(
                ("adversary", "attack"), attack_config.attack, attack_config.parameters
            )
        path = path.parent / config.mission
        check_plugins(mission)
    except BadKey as error:
        raise InputError(f"{path}: {error}") from None


def _private_key(path: Path) -> SigningKey:
    key = load_key(path)
    if make_private(path):
        reason = "other users could read it until now; make a new key if any of them may have"
        structlog.get_logger().warning("key made private", file=str(path), reason=reason)
    return key


def _autopilot(config: DaemonConfig, home: Path) -> Source | None:
    if config.autopilot is None:
        return None
    check_mavlink_support()
    return Source.parse(config.autopilot.source).under(home)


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


def _feed(emulator: FeedConfig, link: LinkConfig) -> TestbedFeed:
    waits = emulator.join_seconds, emulator.patience_seconds
    if link.device and link.baud:
        from agentd.feeds.bridge import BridgeFeed

        return BridgeFeed(Path(link.device), link.baud, emulator.token, *waits)
    assert emulator.address is not None
    listen = Address.parse(link.listen) if link.listen else None
    return EmulatorFeed(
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
