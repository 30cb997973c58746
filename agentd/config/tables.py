"""The tables of a daemon's config, each checked as far as it can be without another file."""

from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta

from agentd.attacks.config import AttackConfig
from agentd.basics.defaults import API_PORT, JOIN_SECONDS, PATIENCE_SECONDS
from agentd.basics.start_time import parse_start
from agentd.config.link import LinkConfig, check_address
from agentd.documents.kinds import load_as
from agentd.documents.schema import BadKey, Table
from agentd.links.link import Address
from agentd.mavlink.source import check_source
from agentd.mission.limits import AgentId

Patience = Annotated[float, Meta(ge=2, le=86_400)]
"""Seconds. The least is two of the emulator's heartbeats."""

_FIELD_LINK_KEYS = "peers", "multicast", "interface", "air_rate"
_SHORTEST_TOKEN = 16


class FeedConfig(Table, frozen=True, kw_only=True):
    address: str | None = None
    """Over a serial line there is none."""
    token: str
    join_seconds: Patience = JOIN_SECONDS
    patience_seconds: Patience = PATIENCE_SECONDS

    def __post_init__(self) -> None:
        if self.address is not None:
            check_address(self.address, "address")


class ApiConfig(Table, frozen=True, kw_only=True):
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
                raise BadKey(
                    ("hosts", n), f'expected a name such as uav1.lan, not "{host}"'
                ) from None
        if self.token is not None and len(self.token) < _SHORTEST_TOKEN:
            raise BadKey(("token",), f"use at least {_SHORTEST_TOKEN} random characters")


class AutopilotConfig(Table, frozen=True, kw_only=True):
    source: str
    clock: bool = True
    """Whether the steps follow its time, and not the system's."""

    def __post_init__(self) -> None:
        check_source(self.source, "source")


class DaemonConfig(Table, frozen=True, kw_only=True):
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
            raise BadKey(("lent_keys",), "only an adversary has a use for them; remove them")
        if self.emulator:
            self._check_for_the_testbed(self.emulator)
        else:
            self._check_for_the_field()

    @property
    def start_ns(self) -> int | None:
        return None if self.start is None else parse_start(self.start)

    def _check_for_the_testbed(self, emulator: FeedConfig) -> None:
        if self.link.transport != "serial" and emulator.address is None:
            raise BadKey(("emulator", "address"), "this key is required; add it")
        problem = "it is for the field, where there is no [emulator]; remove one of the two"
        if self.start is not None:
            raise BadKey(("start",), problem)
        if self.team_key is not None:
            raise BadKey(("team_key",), problem)
        for key in _FIELD_LINK_KEYS:
            if getattr(self.link, key) is not None:
                raise BadKey(("link", key), problem)
        if self.own_radio:
            self.own_radio.check_reaches_peers("own_radio")

    def _check_for_the_field(self) -> None:
        if self.own_radio:
            raise BadKey(("own_radio",), "with no [emulator], that is [link]; rename it")
        self.link.check_reaches_peers("link")
        if self.team_key is not None and self.link.transport == "serial":
            raise BadKey(("team_key",), "it is for networks; use the radio's own encryption")
        try:
            _ = self.start_ns
        except ValueError as error:
            raise BadKey(("start",), str(error)) from None


def load_config(path: Path) -> DaemonConfig:
    return load_as("a daemon's config", DaemonConfig, path)
