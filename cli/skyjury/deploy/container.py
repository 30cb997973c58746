"""What Compose and Kubernetes both need to know of the image, and of the team inside it."""

import re
import unicodedata
from typing import Any

import yaml

from agentd.basics.errors import InputError
from agentd.config import LinkConfig
from agentd.documents.files import to_toml
from radio_emulator.control.config import ControlConfig, with_token
from radio_emulator.scenario import Scenario
from skyjury.team import AGENT_CONFIG, Files, Team

# These are deploy/Dockerfile's.
USER = 10001
CONFIG_DIRECTORY = "/etc/skyjury"
RECORD_DIRECTORY = "/record"
STATE_DIRECTORY = "/var/lib/skyjury"
HEALTH_COMMAND = "skyjury-health"

PORT, PAGE_PORT = 7400, 7480
RUN_DIRECTORY = f"{RECORD_DIRECTORY}/run"
EMULATOR_COMMAND = "radio-emulator", f"{CONFIG_DIRECTORY}/emulator.toml"
AGENT_COMMAND = "agentd", f"{CONFIG_DIRECTORY}/{AGENT_CONFIG}"

_IMAGE_REFERENCE = re.compile(r"[A-Za-z0-9][\w.:/@-]*", re.ASCII)
_MAX_NAME_LENGTH = 24  # with all that is added to it, still a valid name for a Kubernetes pod

Manifest = dict[str, Any]


def team_name(team: Team) -> str:
    """The scenario's name, as far as a host name can hold it."""
    ascii_name = unicodedata.normalize("NFKD", team.scenario.name).encode("ascii", "ignore")
    words = re.findall(r"[a-z0-9]+", ascii_name.decode().lower())
    return f"skyjury-{'-'.join(words)[:_MAX_NAME_LENGTH].rstrip('-') or 'team'}"


def check_image(image: str) -> None:
    if not _IMAGE_REFERENCE.fullmatch(image):
        raise InputError(f"--image {image}: expected a name such as skyjury:1.0")


def check_events(scenario: Scenario) -> None:
    if scenario.outages:
        raise InputError(
            "events: nothing in a deployment would start a killed daemon on cue; fly them with "
            "`skyjury run`, or remove them with --set 'events=[]' and kill a container yourself"
        )


def emulator_files(team: Team, *, publishes_page: bool = False) -> Files:
    page_host = "0.0.0.0" if publishes_page else "127.0.0.1"
    control = ControlConfig(listen=f"{page_host}:{PAGE_PORT}", token=team.control_token)
    config = team.emulator_config(RUN_DIRECTORY, "scenario.toml", f"0.0.0.0:{PORT}", (), control)
    return {"emulator.toml": to_toml(config), "scenario.toml": to_toml(team.scenario)}


def page_at(port: int, team: Team) -> str:
    return with_token(f"http://127.0.0.1:{port}/", team.control_token)


def agent_secrets(team: Team, agent: int, emulator_host: str) -> Files:
    link = LinkConfig(transport=team.options.transport)
    return team.private_files(agent, link, f"{emulator_host}:{PORT}", STATE_DIRECTORY)


def to_yaml(*manifests: Manifest) -> str:
    return yaml.dump_all(manifests, Dumper=_PlainDumper, sort_keys=False, width=100)


class _PlainDumper(yaml.SafeDumper):
    """Writes each part in full and files as they look, for those who will read the result."""

    def ignore_aliases(self, data: object) -> bool:
        return True

    def represent_scalar(self, tag: str, value: Any, style: str | None = None) -> yaml.ScalarNode:
        return super().represent_scalar(tag, value, "|" if "\n" in value else style)
