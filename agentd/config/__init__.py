"""A daemon's config file, and the files that it names. See docs/reference/daemons.md."""

from agentd.config.link import LinkConfig, check_address
from agentd.config.setup import Setup, load_mission, load_setup
from agentd.config.tables import (
    ApiConfig,
    AutopilotConfig,
    DaemonConfig,
    FeedConfig,
    Patience,
    load_config,
)

__all__ = [
    "ApiConfig",
    "AutopilotConfig",
    "DaemonConfig",
    "FeedConfig",
    "LinkConfig",
    "Patience",
    "Setup",
    "check_address",
    "load_config",
    "load_mission",
    "load_setup",
]
