"""The config file for a team of daemons. docs/reference/daemons.md describes its keys."""

from typing import Annotated, Literal

from msgspec import Meta

from agentd.common.defaults import BAUD, JOIN_SECONDS, PATIENCE_SECONDS
from agentd.common.schema import ConfigError, ConfigSection
from agentd.daemon.config import Patience, check_address
from agentd.mavlink.source import check_source
from agentd.mission.limits import AgentId, check_distinct
from agentd.testbed.messages import Clock
from agentd.transport.devices import Baud
from radio_emulator.run.trace import Recording
from radio_emulator.web.control import ControlConfig

Detail = Literal["normal", "full"]


class AgentToken(ConfigSection, frozen=True, kw_only=True):
    """A daemon proves with this secret that it is this agent."""

    id: AgentId
    token: str


class BridgeConfig(ConfigSection, frozen=True, kw_only=True):
    """A serial port with a daemon at its other end, whose token says which agent it is."""

    device: str
    baud: Baud = BAUD


class AgentAutopilotConfig(ConfigSection, frozen=True, kw_only=True):
    """An agent whose true position comes from a real autopilot."""

    agent: AgentId
    source: str

    def __post_init__(self) -> None:
        check_source(self.source, "source")


class EmulatorConfig(ConfigSection, frozen=True, kw_only=True):
    """The whole file. Its paths are relative to its own directory."""

    format: Literal[1] = 1
    out: str
    scenario: str | None = None
    """Without one, `out` is a run directory that has been prepared and holds the scenario."""
    listen: str = "127.0.0.1:0"
    clock: Clock = "realtime"
    record: Detail = "normal"
    record_every: Annotated[int, Meta(ge=1)] | None = None
    space_check: bool | None = None
    """The free disk space is checked unless this is false."""
    join_seconds: Patience = JOIN_SECONDS
    patience_seconds: Patience = PATIENCE_SECONDS
    capture: bool | None = None
    control: ControlConfig | None = None
    agents: tuple[AgentToken, ...]
    bridges: tuple[BridgeConfig, ...] = ()
    autopilots: tuple[AgentAutopilotConfig, ...] | None = None

    def __post_init__(self) -> None:
        check_address(self.listen, "listen")
        check_distinct([agent.id for agent in self.agents], "agents", "id")
        check_distinct([bridge.device for bridge in self.bridges], "bridges", "device")
        check_distinct([each.agent for each in self.autopilots or ()], "autopilots", "agent")
        if self.autopilots and self.clock != "realtime":
            raise ConfigError(("autopilots",), 'they keep real time; set clock = "realtime"')

    @property
    def recording(self) -> Recording:
        return Recording(self.record == "full", self.record_every or 1, bool(self.capture))
